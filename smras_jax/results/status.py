"""Why a search stopped."""

import enum


class Status(enum.StrEnum):
    """Why a search stopped. It compares equal to its text, as in `status == "budget"`."""

    BUDGET = "budget"
    ITERATIONS = "iterations"
    TIME = "time"
    CONVERGED = "converged"
    STOPPED = "stopped"  # by the callback
    INTERRUPTED = "interrupted"  # by Ctrl-C or an exception, or simply not finished
    FAILED = "no finite observation"
    INFEASIBLE = "infeasible"
    DIVERGED = "diverged"
    FLAT = "flat"
    UNSETTLED = "unsettled"  # it met a rare loss, but too seldom to weigh it

    @property
    def ok(self) -> bool:
        """Whether the answer can be used."""
        return self in (self.BUDGET, self.ITERATIONS, self.TIME, self.CONVERGED, self.STOPPED)
