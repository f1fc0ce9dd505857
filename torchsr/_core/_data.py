"""Turns observations and inputs, as users hold them, into checked tensors."""

import math
import numbers
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _checks, _dates, _frames, _lengths, _torch_internals, _values

# Python sums this many numbers in less time than the overhead of one torch call.
_FEW = 32


def as_tensor(name: str, data: Any) -> Tensor:
    """A tensor as it is; anything else as float64 or int64 on the CPU, with NaN where missing."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise TypeError(f"{name} is complex. Split it with torch.view_as_real.")
        return data
    if isinstance(data, list | tuple) and any(map(_is_container, data)):
        # Part by part, so that masks, nullable types and autograd graphs survive.
        parts = [as_tensor(name, part) for part in data]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(
                f"{name} has parts of different lengths. Pad the short ones with NaN. If they are "
                "series that end early, also pass lengths to the filter."
            )
        return torch.stack(parts)
    if hasattr(data, "columns") and hasattr(data, "items"):
        columns = [as_tensor(f"Column {key!r} of {name}", column) for key, column in data.items()]
        return torch.stack(columns, -1) if columns else torch.empty(0, device="cpu")
    return torch.from_numpy(_as_array(name, data))


def _is_container(item: Any) -> bool:
    return isinstance(item, list | tuple | Tensor | np.ndarray) or hasattr(item, "iloc")


def _as_array(name: str, data: Any) -> np.ndarray:
    array = np.asarray(data)
    if array.dtype.kind == "O":
        values = [_as_number(name, item) for item in array.flat]
        array = np.array(values, dtype=np.float64).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        kind = {"M": "dates", "m": "durations", "c": "complex numbers"}.get(array.dtype.kind)
        raise TypeError(f"{name} holds {kind or 'text'}. Drop it or convert it to real numbers.")
    if np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, array.astype(np.float64))
    # The copy also makes reversed, read-only and byte-swapped arrays acceptable to torch.
    return np.array(array, dtype=np.int64 if array.dtype.kind in "iu" else np.float64, order="C")


def _as_number(name: str, item: Any) -> float:
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    if not isinstance(item, numbers.Number | np.bool_):
        raise TypeError(
            f"{name} holds {item!r}, which is not a number. Drop text and dates, or convert them."
        )
    return float(item)  # type: ignore[arg-type]


def _placed(name: str, data: Any, device: torch.device) -> Tensor:
    """`data` as `[*batch, T, D]` on the module's device."""
    if not isinstance(data, Tensor):
        tensor = as_tensor(name, data).to(device)
    elif data.device == device:
        tensor = as_tensor(name, data)
    else:
        raise ValueError(
            f"{name} is on {data.device} and the model on {device}. Move one of them with .to()."
        )
    if tensor.dim() == 0 or tensor.numel() == 0:
        raise ValueError(
            f"{name} is {'empty' if tensor.dim() else 'one number'}. It needs shape "
            "[*batch, T, D], or [T] for one scalar series, with at least one step."
        )
    return tensor.unsqueeze(-1) if tensor.dim() == 1 else tensor


def narrowed(
    name: str, series: Tensor, dtype: torch.dtype, advice: str = "Call .double() on the filter"
) -> Tensor:
    """Convert to `dtype`, with a warning if the rounding is large beside the series' changes."""
    if series.dtype == dtype:
        return series
    narrow = series.to(dtype)
    if dtype == torch.float32 and series.dtype in (torch.float64, torch.int64, torch.int32):
        exact = series.detach().double()
        error = (narrow.detach() - exact).abs().nan_to_num(0.0, posinf=0.0).amax(-2)
        change = exact.diff(dim=-2, prepend=exact[..., :1, :]).abs()
        typical = change.masked_fill(change == 0, torch.nan).nanmean(-2)
        # One step, or a constant series, shows no change to compare with.
        lost = error > (1e-3 * typical).nan_to_num(0.01)
        if lost.any():
            _frames.warn(
                f"Converting {name} to float32 rounds it by up to {error[lost].max():.2g}, which "
                f"may lose the signal. {advice}, or subtract an offset."
            )
    return narrow


def _surely_finite(series: Tensor) -> bool:
    """A quick test by the sum, which may overflow and so give False for finite values."""
    is_tiny = type(series) is Tensor and series.dim() == 2 and series.numel() <= _FEW
    if is_tiny and not (_torch_internals.transformed() or torch.compiler.is_compiling()):
        return math.isfinite(sum(map(sum, series.tolist())))
    return math.isfinite(series.sum().item())


def _refuse(name: str, bad: Tensor, problem: str, advice: str) -> None:
    if bad.any():
        raise ValueError(f"{name} is {problem} at index {bad.nonzero()[0].tolist()}. {advice}")


def observations(y: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`y` as `[*batch, T, Dy]`. Its dates are not checked, since that needs the inputs too."""
    return _checked_y(_placed("y", y, device), dtype)[0]


def inputs(
    data: Any,
    batch_shape: tuple[int, ...] | None,
    length: int,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor | None:
    """Inputs as `[..., T, Du]`, which must broadcast to a given batch. Integers stay integers."""
    if data is None:
        return None
    series = _checked_inputs(_placed("inputs", data, device), batch_shape, length, None, dtype)
    if not isinstance(data, Tensor):
        _dates.check(None, data, series)
    return series


def for_a_filter(
    y: Any, inputs: Any, lengths: Any, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor | None, Tensor | None, bool]:
    """Check and convert `y`, `inputs` and `lengths`, and also say whether y may have gaps.

    Past each series' end, y becomes NaN and the inputs repeat their last row, whatever was there.
    The lengths are `[*batch]`, or None if no series ends early.
    """
    series, rows = _placed("y", y, device), None
    if lengths is not None and (lengths := _checked_lengths(lengths, series)) is not None:
        series = _checked_y(_lengths.held(series, lengths), dtype)[0]
        padding = _lengths.ended(lengths, series.shape[-2]).unsqueeze(-1)
        series, may_have_gaps = series.masked_fill(padding, math.nan), True
    else:
        series, may_have_gaps = _checked_y(series, dtype)
    if inputs is not None:
        shape, rows = series.shape, _placed("inputs", inputs, device)
        rows = _checked_inputs(rows, shape[:-2], shape[-2], lengths, dtype)
    if not (isinstance(y, Tensor) and (inputs is None or isinstance(inputs, Tensor))):
        _dates.check(y, inputs, rows, lengths)
    return series, rows, lengths, may_have_gaps


def _checked_y(series: Tensor, dtype: torch.dtype) -> tuple[Tensor, bool]:
    series = narrowed("y", series, dtype)
    if _surely_finite(series):
        return series, False
    _refuse("y", series.isinf(), f"infinite in {dtype}", "Mark missing values with NaN.")
    return series, True


def _checked_inputs(
    series: Tensor,
    batch_shape: tuple[int, ...] | None,
    length: int,
    lengths: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    batch_shape = series.shape[:-2] if batch_shape is None else batch_shape
    if series.shape[-2] != length or not _checks.broadcasts_to(series.shape[:-2], batch_shape):
        raise ValueError(
            f"inputs has shape {list(series.shape)}, but needs one row for each of the {length} "
            f"steps: {[*batch_shape, length, 'Du']}, where batch axes may be left out."
        )
    if lengths is not None:
        series = _lengths.held(series, lengths)
    if not series.is_floating_point() and series.dtype != torch.bool:
        return series.long()
    series = narrowed("inputs", series, dtype)
    if not _surely_finite(series):
        advice = "Only y may have gaps. If a series has ended there, pass lengths to the filter."
        _refuse("inputs", ~series.isfinite(), "not finite", advice)
    return series


def _checked_lengths(data: Any, y: Tensor) -> Tensor | None:
    lengths, (*batch, most, _) = as_tensor("lengths", data), y.shape
    if not _checks.broadcasts_to(lengths.shape, batch):
        raise ValueError(
            f"lengths has shape {list(lengths.shape)}, but needs one number for each series: y is "
            f"[*batch, T, Dy] = {list(y.shape)}, so its batch shape is {batch}."
        )
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise TypeError("lengths must be integers: how many steps each series has.")
    found = _values.read(lengths)
    if (wrong := found[(found < 1) | (found > most)]).size:
        raise ValueError(f"lengths must be from 1 to y's {most} steps, not {wrong[0]}.")
    if (found == most).all():
        return None
    # A copy, since the result keeps it.
    return (
        lengths.to(y.device, torch.long).expand(batch).clone(memory_format=torch.contiguous_format)
    )


def one_step(name: str, data: Any, device: torch.device) -> Tensor:
    """One step's `[*batch, D]`, or a number, as a series of length 1."""
    tensor = as_tensor(name, data)
    tensor = tensor if isinstance(data, Tensor) else tensor.to(device)
    return (tensor if tensor.dim() else tensor.unsqueeze(0)).unsqueeze(-2)


class Gaps(NamedTuple):
    """What is missing at one step."""

    coordinates: bool  # some series is observed in part
    series: bool  # some series is not observed at all
    everything: bool


def gaps(y: Tensor) -> list[Gaps]:
    """Each step's gaps, fetched in one go so that the time loop never waits for the device."""
    missing = y.isnan().reshape(-1, *y.shape[-2:])
    whole = missing.all(-1)
    flags = torch.stack([(missing.any(-1) & ~whole).any(0), whole.any(0), whole.all(0)], -1)
    return [Gaps(*step) for step in flags.tolist()]
