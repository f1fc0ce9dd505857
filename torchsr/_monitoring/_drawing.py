"""The picture of an estimate that `torchsr.plot` and the TensorBoard logger share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchsr._monitoring._curves import Curves, shorter_arc
from torchsr._monitoring._health import Health

TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "truth"}


def band(
    ax: Axes, curves: Curves, series: int, coordinate: int, times: np.ndarray, style: dict[str, Any]
) -> None:
    def curve(name: str) -> np.ndarray:
        values = curves.arrays[name][series, :, coordinate]
        # Matplotlib leaves a gap at NaN, but cannot place its ticks near the largest floats.
        return np.where(np.abs(values) < 1e150, values, np.nan)

    mean, spread = curve("mean"), 2 * np.sqrt(np.abs(curve("variance")))
    (line,) = ax.plot(times, mean, **{"label": "mean ± 2 sd", **style})
    ax.fill_between(times, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, lw=0)
    if "truth" in curves.arrays and coordinate in curves.compared:
        truth = curve("truth")
        if coordinate in curves.angles:
            truth = mean + shorter_arc(truth - mean)
        ax.plot(times, truth, **TRUTH)
    ax.legend()


def image(curves: Curves, coordinates: Sequence[int], title: str) -> np.ndarray:
    """The first series as RGB pixels, with a panel for each coordinate."""
    # No pyplot: the user's figures and backend stay untouched.
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    columns, rows = min(len(coordinates), 2), (len(coordinates) + 1) // 2
    for panel, coordinate in enumerate(coordinates, start=1):
        ax = figure.add_subplot(rows, columns, panel, xlabel="step")
        ax.set_ylabel(curves.coordinates.labels[coordinate], parse_math=False)
        band(ax, curves, 0, coordinate, curves.steps - curves.earlier[0], {})
        ax.legend(fontsize="x-small").set_visible(panel == 1)
    figure.suptitle(title, parse_math=False)
    return _pixels(figure)


def health_image(health: Health) -> np.ndarray:
    health.draw(figure := Figure(figsize=(12, 6), layout="constrained"))
    return _pixels(figure)


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
