"""A JAX simulator's own advice on its failed observations, which travels in its traced program."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.ad_checkpoint

MARK = "if it fails: "


def explained(value: jax.Array, advice: str) -> jax.Array:
    """The same `value`. A run that meets failed observations gives this `advice`."""
    return jax.ad_checkpoint.checkpoint_name(value, MARK + advice)


def advice_in(equations: Iterable[Any]) -> tuple[str, ...]:
    names = (own.params["name"] for own in equations if own.primitive.name == "name")
    return tuple(dict.fromkeys(own.removeprefix(MARK) for own in names if own.startswith(MARK)))
