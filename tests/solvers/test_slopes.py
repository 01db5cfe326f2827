import jax
import numpy as np

from smras_jax.solvers.evidence import slopes
from smras_jax.solvers.evidence.samples import FORBIDDEN, Evidence


def test_the_slopes_of_linear_outputs_are_found_whatever_the_luck_of_each_sample():
    rng = np.random.default_rng(0)
    gradients, widths = rng.normal(size=(2, 3)), np.array([1, 0.1, 0.01])[:, None, None]
    points = widths * rng.normal(size=(3, 40, 3))
    scores, margins = np.moveaxis(points @ gradients.T + rng.normal(size=(3, 1, 2)), 2, 0)
    is_forbidden = points[..., 1] > widths[..., 0]
    scores, tags = np.where(is_forbidden, -np.inf, scores), is_forbidden * np.int8(FORBIDDEN)
    seen = Evidence(np.arange(1, 4), np.ones(3, int), points, scores, tags)
    found, directions = jax.jit(slopes.fitted)(seen, margins[None], np.ones(3))
    np.testing.assert_allclose(found[:2], gradients, atol=2e-3)
    assert np.argmax(directions[2]) == 1  # the way into what is forbidden
