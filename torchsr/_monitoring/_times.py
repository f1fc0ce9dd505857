"""The time axis of a plot."""

from typing import Any

import numpy as np


def for_axis(ax: Any, times: Any, steps: np.ndarray) -> np.ndarray:
    """The x values for matplotlib's `ax`, which it also labels: the user's `times`, or `steps`."""
    if times is None:
        ax.set_xlabel("step")
        return steps
    if (times := np.asarray(times)).dtype.kind == "M":
        from matplotlib import dates

        # The default labels are whole dates, which overlap on a narrow panel.
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return times
