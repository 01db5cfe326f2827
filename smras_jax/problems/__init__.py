"""The paper's models with free parameters, each with its exact objective."""

from smras_jax.problems.functions import GoldsteinPrice, Rosenbrock
from smras_jax.problems.inventory import Inventory
from smras_jax.problems.line import ProductionLine
from smras_jax.problems.model import Model

__all__ = ["GoldsteinPrice", "Inventory", "Model", "ProductionLine", "Rosenbrock"]
