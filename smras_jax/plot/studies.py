"""Pictures of a `Study`."""

import numpy as np
from matplotlib.axes import Axes

from smras_jax.plot.drawing import band, new_axes, plain
from smras_jax.results.study import Study
from smras_jax.support import checks


def study_progress(study: Study, ax: Axes | None = None, *, problem: str | None = None) -> Axes:
    """Each config's fresh values on one `problem`; unset, its gaps over all the problems."""
    checks.instance("study", study, Study, "what sm.study returns")
    curves: dict[str, list] = {}
    for (name, config), values in (study.gaps if problem is None else study.values).items():
        if problem in (None, name):
            curves.setdefault(config, []).append(values)
    if not curves:
        names = list(dict.fromkeys(name for name, _ in study.values))
        raise ValueError(f"problem is {problem!r}, which is not in the study. Pass one of {names}.")
    ax = ax or new_axes()
    for config, parts in curves.items():
        band(ax, study.fractions, np.vstack(parts), config)
    ax.set(xlabel="share of the budget", ylabel="objective" if problem else "share of the gap left")
    return ax


def solvability(study: Study, ax: Axes | None = None, *, tolerance: float = 0.1) -> Axes:
    """The share of runs that have closed all but `tolerance` of the gap."""
    checks.instance("study", study, Study, "what sm.study returns")
    profiles, ax = study.solvability(tolerance), ax or new_axes()
    for config, shares in profiles.items():
        ax.step(study.fractions, shares, where="post", label=plain(config))
    ax.set(xlabel="share of the budget", ylim=(-0.03, 1.03))
    ax.set_ylabel(f"share of runs within {100 * tolerance:g}% of the gap")
    ax.legend()
    return ax
