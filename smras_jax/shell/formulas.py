"""The little language of a study file. Its text is matched to patterns, and never evaluated."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from smras_jax.definition.functions import Ratio
from smras_jax.definition.statistics import Limit, Mean, Statistic
from smras_jax.definition.tails import CVaR, Quantile

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
OUTPUT = r"\s*([^<>=(),/\s](?:[^<>=(),/]*[^<>=(),/\s])?)\s*"
AT_LEVEL = rf"\({OUTPUT},\s*(?:level\s*=\s*)?({NUMBER})\s*\)"
STATISTICS = {
    OUTPUT: Mean,
    rf"mean\({OUTPUT}\)": Mean,
    rf"{OUTPUT}/{OUTPUT}": Ratio,
    rf"ratio\({OUTPUT},{OUTPUT}\)": Ratio,
    rf"quantile{AT_LEVEL}": lambda name, level: Quantile(name, level=float(level)),
    rf"cvar{AT_LEVEL}": lambda name, level: CVaR(name, level=float(level)),
}
TERM = re.compile(rf"\s*([-+]?)\s*(?:({NUMBER})\s*(\*?))?\s*([^\W\d]\w*)?\s*")
# Of a constraint's terms. Rounding must not forbid n = 3 under 1.1 * n <= 3.3.
SLACK = 1e-12


class Linear(NamedTuple):
    """A constraint: the sum of its terms is at most zero."""

    weights: dict[str, float]
    constant: float

    def __call__(self, x: Mapping[str, Any]) -> float:
        terms = [self.constant, *(weight * x[name] for name, weight in self.weights.items())]
        return sum(terms) * (abs(sum(terms)) > SLACK * sum(map(abs, terms)))


def statistic(text: str) -> Statistic:
    for pattern, make in STATISTICS.items():
        if found := re.fullmatch(pattern, text.strip(), re.IGNORECASE):
            return make(*found.groups())  # type: ignore[operator]
    raise ValueError(
        f"{text!r} is no statistic. Write the name of an output, served / demand, "
        "quantile(wait, 0.9) or cvar(cost, 0.95)."
    )


def limit(text: str) -> Limit:
    left, relation, right = _sides(text, "late <= 0.2")
    if not re.fullmatch(rf"[-+]?{NUMBER}", right):
        raise ValueError(f"{text!r} has {right!r} as its bound. Write a number there, such as 0.2.")
    return statistic(left) <= float(right) if relation == "<=" else statistic(left) >= float(right)


def constraint(text: str, variables: Collection[str]) -> Linear:
    """Of those `variables` that are single numbers."""
    left, relation, right = _sides(text, "nurses + 2 * doctors <= 12")
    totals = dict[str | None, float]()
    for side, sign in zip((left, right), (1, -1) if relation == "<=" else (-1, 1), strict=True):
        for name, weight in _terms(side):
            if name is not None and name not in variables:
                raise ValueError(
                    f"{text!r} names {name!r}, which is no variable of one number. Use "
                    f"{', '.join(variables) or 'such a variable'}; outputs go into subject_to."
                )
            totals[name] = totals.get(name, 0) + sign * weight
    return Linear({n: own for n, own in totals.items() if n is not None}, totals.get(None, 0))


def _sides(text: str, example: str) -> list[str]:
    parts = re.split(r"(<=|>=)", text.replace("≤", "<=").replace("≥", ">="))
    if len(parts) != 3:
        raise ValueError(f"{text!r} needs exactly one <= or >=, as in {example!r}.")
    return [part.strip() for part in parts]


def _terms(text: str) -> list[tuple[str | None, float]]:
    terms: list[tuple[str | None, float]] = []
    place = 0
    while place < len(text) or not terms:
        found = TERM.match(text, place)
        assert found is not None  # every part of it may be missing
        sign, number, times, name = found.groups()
        if not (number or name) or (terms and not sign) or (times and not name):
            raise ValueError(
                f"{text!r} is no sum of variables times numbers. Write it as 2 * nurses - doctors."
            )
        terms.append((name, float(sign + (number or "1"))))
        place = found.end()
    return terms
