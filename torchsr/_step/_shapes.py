"""Checks of what a model's methods return. None reads a value, so none waits for a GPU."""

from collections.abc import Sequence
from typing import Any

from torch.distributions import Distribution

from torchsr._core._checks import broadcasts_to


def distribution(method: str, t: int, law: Any) -> tuple[int, ...]:
    """The shape of one draw from what a model's method returned, with its feature axis."""
    if not isinstance(law, Distribution):
        raise TypeError(
            f"`{method}` returned {type(law).__name__} at step {t}. It must return a "
            "distribution, such as torch.distributions.Normal(loc, scale)."
        )
    if len(law.event_shape) > 1:
        raise ValueError(
            f"`{method}` returned event shape {list(law.event_shape)} at step {t}. Only the last "
            "axis, the features, may be an event: use at most .to_event(1)."
        )
    return (*law.batch_shape, *law.event_shape) or (1,)


def law_shape(
    method: str, t: int, law: Any, leading: Sequence[int], num_batch_axes: int, size: int | None
) -> int:
    """Check that `law` is over `[*leading, size]`, and return its number of features."""
    shape = distribution(method, t, law)
    # A law either follows the particles on all their axes or has none of those axes.
    follows = len(shape) == len(leading) + 1 or len(shape) <= num_batch_axes + 1
    if not (follows and broadcasts_to(shape[:-1], leading)):
        raise ValueError(
            f"`{method}` returned a distribution of shape {list(shape)} at step {t}, where "
            f"{[*leading, size or shape[-1]]} is expected: particles, batch, then one feature "
            "axis. Keep that axis (x[..., :1], not x[..., 0]), and shape per-series parameters "
            "[*batch, 1], with the same batch as y."
        )
    if size is None or shape[-1] == size:
        return shape[-1]
    if method == "observation":
        raise ValueError(
            f"y has {size} coordinates a step, but `observation` returned a distribution of "
            f"shape {list(shape)}, over {shape[-1]}. y must have shape [*batch, T, D]: pass B "
            "scalar series as [B, T, 1], which for a [T, B] array is y.T[..., None]."
        )
    raise ValueError(
        f"`{method}` returned a distribution of shape {list(shape)} at step {t}, but the state "
        f"has {size} coordinates, as `initial` set. The last axis must have that size."
    )


def marginal(known: bool, law: Distribution, t: int) -> None:
    if not known:
        raise ValueError(
            f"y is missing in some coordinates only at step {t}, and the marginal of "
            f"{type(law).__name__} is not known. Set the whole step to NaN, or observe it with an "
            "elementwise distribution or a MultivariateNormal."
        )
