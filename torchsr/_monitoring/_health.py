"""One picture of whether a model predicts its data."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsr._core import _checks
from torchsr._monitoring import _times


class Health(NamedTuple):
    """Of one coordinate of one series. Each is `[T]`, but for `band` `[2, T]`, which holds 95%."""

    y: np.ndarray
    mean: np.ndarray
    band: np.ndarray
    residuals: np.ndarray
    ess: np.ndarray | None

    @classmethod
    def of(cls, ahead: Any, y: Any, coordinate: int, series: int) -> "Health":
        if not hasattr(ahead, "residuals"):
            raise TypeError(f"Expected the Forecast from pf.predict, not {type(ahead).__name__}.")
        mean = ahead.observation_mean()
        for name, index, count in (
            ("coordinate", coordinate, mean.shape[-1]),
            ("series", series, mean[..., 0, 0].numel()),
        ):
            if not -count <= _checks.integer(name, index) < count:
                raise ValueError(f"{name} must be below {count}, not {index}.")
        end = None if ahead._lengths is None else int(ahead._lengths.flatten()[series])

        def own(values: Tensor, column: int = coordinate) -> np.ndarray:
            return values.reshape(-1, *values.shape[-2:])[series, :end, column].numpy(force=True)

        band = np.stack([*map(own, ahead.observation_quantile([0.025, 0.975]))])
        ess = None if ahead._ess is None else own(ahead._ess.unsqueeze(-1), 0)
        return cls(
            own(ahead._observed(y, mean)), own(mean), band, own(ahead.residuals(y, seed=0)), ess
        )

    def draw(self, figure: Any, times: Any = None) -> None:
        """On an empty matplotlib figure."""
        if times is not None and len(times) < len(self.y):
            raise ValueError(f"times has {len(times)} entries for {len(self.y)} steps.")
        top = ["data", "data", "data" if self.ess is None else "ess"]
        axes = figure.subplot_mosaic([top, ["residuals", "quantiles", "lags"]])
        data, residuals = axes["data"], axes["residuals"]
        given, steps = times, np.arange(len(self.y))
        for name in axes.keys() & {"data", "residuals", "ess"}:
            times = _times.for_axis(axes[name], given, steps)[: len(steps)]
        data.fill_between(times, *self.band, alpha=0.25, linewidth=0, label="95% band")
        data.plot(times, self.mean, linewidth=1, label="predicted mean")
        data.plot(times, self.y, ".", color="black", markersize=3, label="observed")
        data.set(title="One step ahead")
        self._frame(data)
        data.legend(fontsize="small")
        residuals.axhspan(-1.96, 1.96, color="gray", alpha=0.15, linewidth=0)
        residuals.plot(times, self.residuals, ".", markersize=3)
        residuals.set(title="Residuals")
        self._draw_quantiles(axes["quantiles"])
        self._draw_lags(axes["lags"])
        if self.ess is not None:
            axes["ess"].plot(times, self.ess, linewidth=0.8)
            axes["ess"].set(title="Effective particles", ylim=(0, None))

    def _frame(self, ax: Any) -> None:
        """A vague start would flatten all the rest."""
        shown = np.concatenate([self.y, *self.band[:, len(self.y) > 2 :]])
        if (shown := shown[np.isfinite(shown)]).size and (margin := 0.05 * np.ptp(shown)):
            ax.set_ylim(shown.min() - margin, shown.max() + margin)

    def _draw_quantiles(self, ax: Any) -> None:
        found = np.sort(self.residuals[np.isfinite(self.residuals)])
        expected = [NormalDist().inv_cdf((rank + 0.5) / len(found)) for rank in range(len(found))]
        ax.axline((0, 0), slope=1, color="gray", linewidth=1)
        ax.plot(expected, found, ".", markersize=3)
        ax.set(title="Their quantiles", xlabel="standard normal")

    def _draw_lags(self, ax: Any) -> None:
        is_seen = np.isfinite(self.residuals)
        count, lags = max(int(is_seen.sum()), 1), np.arange(1, min(len(is_seen) // 2, 20) + 1)
        centred = np.where(is_seen, self.residuals - self.residuals[is_seen].sum() / count, 0)
        products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
        ax.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color="gray", alpha=0.15, linewidth=0)
        ax.bar(lags, products / max(centred @ centred, 1e-30), width=0.5)
        ax.set(title="Their autocorrelation", xlabel="lag")
        ax.locator_params("x", integer=True)
