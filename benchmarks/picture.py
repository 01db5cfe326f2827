"""Draw the README's picture."""

from pathlib import Path

import common
import matplotlib.pyplot as plt

import smras_jax as sm

if __name__ == "__main__":
    problem, preset = sm.paper.inventory(2)
    exact, least = problem.args.exact, problem.args.optimum()[1]
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
    for label, config in (("the paper's settings", preset), ("default", sm.Config(preset.budget))):
        results = sm.run(common.seeds(25), problem, config)
        sm.plot.progress(results, right, objective=lambda x: exact(x) - least, label=label)
    sm.plot.path(results[0], left, objective=exact).set(xlabel="s", ylabel="S", title="One search")
    right.set(ylabel="cost above the optimum", title="25 seeds")
    figure.savefig(Path(__file__).parent.parent / "docs" / "inventory.png", dpi=90)
