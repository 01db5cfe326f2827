"""The field benchmark's models: a wrong true objective or optimum would falsify every regret."""

import numpy as np
import pytest
from field_models import design, set_aside

each_model = pytest.mark.parametrize(
    "model", design.MODELS + set_aside.MODELS, ids=lambda model: model.name
)


@each_model
def test_the_simulator_has_the_true_objective_as_its_mean(model):
    scores = model.discrepancy(np.array([model.optimum, model.start]), observations=4_000)
    assert np.abs(scores).max() < 4


@each_model
def test_no_neighbour_is_better_than_the_optimum(model):
    assert np.array_equal(model.nearest_allowed(model.optimum), model.optimum)
    steps = np.diag(np.where(np.arange(model.dimension) < model.whole, 1, model.scale / 100))
    regrets = model.regret(model.optimum + np.vstack([steps, -steps]))
    assert regrets.min() > -1e-4


@each_model
def test_the_start_is_allowed_and_leaves_something_to_gain(model):
    assert np.array_equal(model.nearest_allowed(model.start), model.start)
    assert model.regret([model.start])[0] > 2


@pytest.mark.parametrize(("name", "known"), [("lost sales", 4.80), ("serial chain", 523.1)])
def test_minima_agree_with_figures_that_were_found_otherwise(name, known):
    (model,) = (model for model in design.MODELS if model.name == name)
    assert model.minimum == pytest.approx(known, rel=1e-3)
