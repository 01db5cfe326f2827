"""What the pictures share."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes


def new_axes(height: float = 3.8) -> Axes:
    return plt.subplots(figsize=(6, height), layout="constrained")[1]


def band(ax: Axes, grid: np.ndarray, curves: np.ndarray, label: str | None) -> None:
    low, middle, high = np.quantile(curves, [0.1, 0.5, 0.9], axis=0, method="nearest")
    (line,) = ax.plot(grid, middle, label=label and plain(label))
    if len(curves) > 1:
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    least, most = ax.dataLim.intervaly
    ax.set_yscale("log" if 0 < 50 * least < most else "linear")
    ax.autoscale_view()
    if label:
        ax.legend()


def plain(text: str) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
