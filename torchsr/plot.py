"""Plots of a filter's run, and of a fit, on matplotlib axes. They need the `plot` extra.

But for `diagnostics`, each function draws on `ax` (the current axes by default), and returns it.
Further keywords, such as `label` and `color`, go to the main line. A series counts only as far as
the end that `lengths` gave it.

A named state's coordinates go by number, through its entries end to end, or by name: "position"
for all of an entry's, "position[1]" for one. Its truth is a dict with some of its keys.
"""

from typing import Any

import numpy as np

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("torchsr.plot needs matplotlib: pip install matplotlib") from error

from torchsr._core import _checks
from torchsr._monitoring import _curves, _drawing
from torchsr._monitoring._coordinates import Choice
from torchsr._monitoring._health import Health
from torchsr._monitoring._times import for_axis
from torchsr.fitting import Fit, Profile
from torchsr.kalman import KalmanResult
from torchsr.results import FilterResult, Forecast
from torchsr.twisted import TwistedResult

__all__ = ["diagnostics", "ess", "estimate", "profile", "rmse", "traces", "track"]


def estimate(
    result: FilterResult | TwistedResult | KalmanResult,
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
    result: FilterResult | TwistedResult | KalmanResult,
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


def ess(
    result: FilterResult | TwistedResult, *, times: Any = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """The batch's mean ESS over time. `times` `[T]` replaces the step numbers."""
    ax, curves = _axes(ax), _curves.read(result)
    steps, sizes = curves.across("ess")
    return _line(ax, _times(ax, curves, times)[: len(steps)], sizes, "ESS", style)


def rmse(
    result: FilterResult | TwistedResult | KalmanResult,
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


def diagnostics(
    ahead: Forecast, y: Any, *, coordinate: int = 0, series: int = 0, times: Any = None
) -> Figure:
    """A new figure of whether the model predicts `y`, from `ahead = pf.predict(result)`.

    It has the data within their band, the residuals with their quantiles and autocorrelation, and
    the ESS. For a right model about 95% of the points and bars lie in the grey.

    Args:
        coordinate: which of y's to draw.
        series, times: as in `estimate`.
    """
    from matplotlib import pyplot

    health = Health.of(ahead, y, coordinate, series)
    health.draw(figure := pyplot.figure(figsize=(12, 6), layout="constrained"), times)
    return figure


def traces(fit: Fit, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Each start's log-likelihood over the iterations, with the best start in colour.

    Args:
        name: a parameter to draw instead, as the fit's table names it.
    """
    _checks.instance("fit", fit, Fit)
    column = 0 if name is None else 1 + fit._labels.index(_checks.choice("name", name, fit._labels))
    ax, lines = _axes(ax), fit._traces[..., column].numpy(force=True)
    ax.plot(lines.T, color="gray", linewidth=0.6, alpha=0.6)
    ax.plot(best := lines[fit.starts.nan_to_num(-np.inf).argmax()], **{"linewidth": 1, **style})
    ax.set(xlabel="iteration", ylabel=name or "log-likelihood")
    if name is None and np.isfinite(best).any():
        # The first iterations lie so far below that they would flatten all the others.
        top, low = np.nanmax(lines), min(np.nanquantile(lines, 0.25), np.nanquantile(best, 0.1))
        ax.set_ylim(low - 0.1 * (top - low) - 0.1, top + 0.1 * (top - low) + 0.1)
    return ax


def profile(profile: Profile, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A profile's points, the curve through them, its cut-off and its interval."""
    _checks.instance("profile", profile, Profile)
    ax, (grid, curve) = _axes(ax), profile._curve.numpy(force=True)
    (line,) = ax.plot(grid, curve, **style)
    points = (each.numpy(force=True) for each in (profile.values, profile.log_likelihood))
    ax.plot(*points, ".", color=line.get_color())
    ax.axhline(profile.cutoff, color="gray", linestyle="--", linewidth=1)
    ax.axvspan(*np.clip(profile.interval, grid[0], grid[-1]), color="gray", alpha=0.15, lw=0)
    fall = curve.max() - profile.cutoff
    ax.set(xlabel=profile.name, ylabel="log-likelihood")
    ax.set_ylim(profile.cutoff - 2 * fall, curve.max() + fall / 2)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def _times(ax: Axes, curves: _curves.Curves, times: Any) -> np.ndarray:
    if times is not None and len(times) != len(curves.steps):
        raise ValueError(f"times has {len(times)} entries for {len(curves.steps)} steps.")
    return for_axis(ax, times, curves.steps)


def _line(
    ax: Axes, times: np.ndarray, values: np.ndarray, name: str, style: dict[str, Any]
) -> Axes:
    ax.plot(times, values, **style)
    ax.set_ylabel(name)
    if "label" in style:
        ax.legend()
    return ax
