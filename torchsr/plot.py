"""Plots of a filter's run on matplotlib axes. They need the `plot` extra.

Each function takes a `FilterResult`, and all but `ess` also a `KalmanResult`. It draws on `ax` (the
current axes by default), and returns it. Further keywords, such as `label` and `color`, go to the
main line. A series counts only as far as the end that `lengths` gave it.

A named state's coordinates go by number, through its entries end to end, or by name: "position"
for all of an entry's, "position[1]" for one. Its truth is a dict with some of its keys.
"""

from typing import Any

import numpy as np

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("torchsr.plot needs matplotlib: pip install matplotlib") from error

from torchsr._monitoring import _curves, _drawing
from torchsr._monitoring._coordinates import Choice
from torchsr.kalman import KalmanResult
from torchsr.results import FilterResult

__all__ = ["ess", "estimate", "rmse", "track"]


def estimate(
    result: FilterResult | KalmanResult,
    truth: Any = None,
    *,
    coordinate: int | str = 0,
    series: int = 0,
    times: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """One coordinate's mean over time, with a band of two standard deviations each side.

    Args:
        truth: the true states, with the shape of `result.mean`, `[*batch, T, Dx]`.
        coordinate: which to draw, by number or by name.
        series: which to draw, counted through the flattened batch.
        times: `[T]`, in place of the step numbers.
    """
    ax, curves = _axes(ax), _curves.read(result, truth)
    (index,) = curves.coordinates.exactly(1, "coordinate", [coordinate])
    steps = _times(ax, curves, times)
    steps = steps - curves.earlier[series] if times is None else steps
    _drawing.band(ax, curves, series, index, steps, style)
    if curves.coordinates.named:
        ax.set_ylabel(curves.coordinates.labels[index])
    return ax


def track(
    result: FilterResult | KalmanResult,
    truth: Any = None,
    *,
    coordinates: Choice = (0, 1),
    series: int = 0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The mean's path in the plane of two coordinates. Other arguments: `estimate`."""
    ax, curves = _axes(ax), _curves.read(result, truth)
    arrays, plane = curves.arrays, curves.coordinates.exactly(2, "coordinates", coordinates)
    ax.plot(*arrays["mean"][series][:, plane].T, **{"label": "estimate", **style})
    if truth is not None:
        ax.plot(*arrays["truth"][series][:, plane].T, **_drawing.TRUTH)
    if curves.coordinates.named:
        across, up = (curves.coordinates.labels[index] for index in plane)
        ax.set(xlabel=across, ylabel=up)
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend()
    return ax


def ess(result: FilterResult, *, times: Any = None, ax: Axes | None = None, **style: Any) -> Axes:
    """The batch's mean ESS over time. `times` `[T]` replaces the step numbers."""
    ax, curves = _axes(ax), _curves.read(result)
    steps, sizes = curves.across("ess")
    return _line(ax, _times(ax, curves, times)[: len(steps)], sizes, "ESS", style)


def rmse(
    result: FilterResult | KalmanResult,
    truth: Any,
    *,
    coordinates: Choice | None = None,
    angles: Choice | None = None,
    times: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The RMSE over time against `truth` `[*batch, T, Dx]`.

    `coordinates` and `angles` are as in `TensorBoardLogger.log`, and `times` as in `estimate`.
    """
    ax, curves = _axes(ax), _curves.read(result, truth)
    steps, errors = curves.rmse(coordinates, angles)
    return _line(ax, _times(ax, curves, times)[steps - curves.steps[0]], errors, "RMSE", style)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _times(ax: Axes, curves: _curves.Curves, times: Any) -> np.ndarray:
    if times is None:
        ax.set_xlabel("step")
        return curves.steps
    if len(times) != len(curves.steps):
        raise ValueError(f"times has {len(times)} entries for {len(curves.steps)} steps.")
    return np.asarray(times)


def _line(
    ax: Axes, times: np.ndarray, values: np.ndarray, name: str, style: dict[str, Any]
) -> Axes:
    ax.plot(times, values, **style)
    ax.set_ylabel(name)
    if "label" in style:
        ax.legend()
    return ax
