"""Warns if the dates of pandas data are out of order, repeated, misaligned or unevenly spaced.

A filter takes each row for one time step, so such data would silently give wrong results. Pandas is
never imported here: whoever passes its objects has already loaded it.
"""

import datetime
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchsr._core import _calendars, _frames, _values

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")
_SECOND = np.timedelta64(1, "s")


def check(
    y: Any, inputs: Any, values: Tensor | None, lengths: Tensor | None = None, first: int = 0
) -> None:
    """Warn of the first fault in the dates of `y` and `inputs`, which are as the user gave them.

    Args:
        values: the inputs as a tensor `[..., T, Du]`, of which y begins at row `first`.
        lengths: `[*batch]`, how many rows of each series count.
    """
    if "pandas" in sys.modules and (fault := next(_faults(y, inputs, values, lengths, first), "")):
        _frames.warn(f"{fault} To take the rows as they are, pass .to_numpy().")


def _faults(
    y: Any, inputs: Any, values: Tensor | None, lengths: Tensor | None, first: int
) -> Iterator[str]:
    found = {"y": dict(_dated(y)), "inputs": dict(_dated(inputs))}
    for name, parts in found.items():
        if any(place and data.ndim == 1 for place, (data, _) in parts.items()):
            yield (
                f"{name} is a list of dated Series, so each counts as one step, and its dates as "
                "coordinates. For a batch, pass each as .to_frame(). For the coordinates of one "
                "series, join them with pandas.concat(..., axis=1)."
            )
            return
    if not any(found.values()):
        return
    table = None if values is None else _values.read(values)
    ends = None if lengths is None else _values.read(lengths)
    shapes = [tuple(i + 1 for i in max(parts)) for parts in found.values() if parts]
    shapes += [() if table is None else table.shape[:-2], () if ends is None else ends.shape]
    batch = np.broadcast_shapes(*shapes)
    for series in np.ndindex(batch):
        length = None if ends is None else int(np.broadcast_to(ends, batch)[series])
        own, given = (_index_of(name, parts, series) for name, parts in found.items())
        own = own and (own[0], own[1][:length])
        length = len(own[1]) if own else length
        given = given and (given[0], given[1][first:][:length])
        for dated in filter(None, (own, given)):
            yield from _out_of_order(*dated)
        if own and given:
            yield from _disagreement(*own, *given)
        if dated := own or given:
            rows = None if table is None else np.broadcast_to(table, batch + table.shape[-2:])
            yield from _skips(dated[0], dated[1], None if rows is None else rows[series][first:])


def _dated(data: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Each dated Series or DataFrame within nested lists: its place there, itself and its dates."""
    if isinstance(data, list | tuple):
        for position, part in enumerate(data):
            if isinstance(part, list | tuple) or hasattr(part, "iloc"):
                yield from _dated(part, (*place, position))
    elif hasattr(data, "iloc") and isinstance(data.index, sys.modules["pandas"].Index):
        levels = (_as_dates(data.index.get_level_values(i)) for i in range(data.index.nlevels))
        if (index := next((level for level in levels if level is not None), None)) is not None:
            yield place, (data, index)


def _as_dates(index: Any) -> Any:
    """A DatetimeIndex, PeriodIndex or TimedeltaIndex; None for labels and plain numbers."""
    pandas = sys.modules["pandas"]
    if isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex | pandas.TimedeltaIndex):
        return index
    label = index[0]
    if isinstance(label, datetime.date) or (isinstance(label, str) and _ISO_DATE.match(label)):
        # Offsets that change with daylight saving can only be read as UTC.
        for utc in (False, True):
            try:
                return pandas.DatetimeIndex(pandas.to_datetime(index, format="ISO8601", utc=utc))
            except (ValueError, TypeError):
                continue
    return None


def _index_of(name: str, parts: dict[tuple[int, ...], Any], series: tuple[int, ...]) -> Any:
    """The name and the dates of the part that broadcasts to `series`, or None."""
    sizes = [position + 1 for position in max(parts, default=())]
    own = series[len(series) - len(sizes) :]
    place = tuple(position % size for position, size in zip(own, sizes, strict=True))
    return (name + "".join(f"[{i}]" for i in place), parts[place][1]) if place in parts else None


def _stamps(index: Any, wall_clock: bool = False) -> np.ndarray:
    """As NumPy's times: in UTC, or as local clocks showed them. A period counts by its start."""
    if _are_periods(index):
        return index.start_time.to_numpy()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None) if wall_clock else index.tz_convert(None)
    return index.to_numpy()


def _are_periods(index: Any) -> bool:
    return isinstance(index, sys.modules["pandas"].PeriodIndex)


def _shown(index: Any, row: int) -> str:
    return str(index[row]).removesuffix(" 00:00:00")


def _out_of_order(name: str, index: Any) -> Iterator[str]:
    if index.hasnans:
        yield f"Row {index.isna().argmax()} of {name} has no date. Drop it, or give it one."
    intervals = np.diff(index.asi8)
    if (intervals < 0).any():
        row = int((intervals < 0).argmax())
        yield (
            f"The dates of {name} run backwards: {_shown(index, row + 1)} comes after "
            f"{_shown(index, row)}. Rows are filtered from the first to the last, so call "
            ".sort_index(). If they belong to several series, pass a list with a frame for each."
        )
    if (intervals == 0).any():
        yield (
            f"The dates of {name} repeat: {_shown(index, int((intervals == 0).argmax()))} has more "
            "than one row, and each row counts as a step. Merge those rows, or make them columns."
        )


def _disagreement(name: str, index: Any, other_name: str, other: Any) -> Iterator[str]:
    # A time with no zone is taken for the other's local time.
    local = not all(getattr(each, "tz", None) for each in (index, other))
    ours, theirs = _stamps(index, local), _stamps(other, local)
    if ours.dtype.kind != theirs.dtype.kind:
        return
    differs = ours != theirs
    if _are_periods(index) != _are_periods(other):
        periods, times = (index, theirs) if _are_periods(index) else (other, ours)
        differs = (times < periods.start_time.to_numpy()) | (times > periods.end_time.to_numpy())
    if differs.any():
        row = int(differs.argmax())
        yield (
            f"The dates of {name} and {other_name} disagree: row {row} is {_shown(index, row)} in "
            f"{name}, and {_shown(other, row)} in {other_name}. Rows are paired by position, so "
            "align them first, as with inputs.reindex(y.index)."
        )


def _skips(name: str, index: Any, inputs: np.ndarray | None) -> Iterator[str]:
    # Pandas keeps a frequency only on times that follow it. That of periods is just their length.
    if len(index) < 3 or (index.freq is not None and not _are_periods(index)):
        return
    instants, wall_clock = _stamps(index), _stamps(index, wall_clock=True)
    # Counted from a Thursday's midnight near the data, so that float64 keeps nanoseconds apart.
    origin = wall_clock[0].astype(f"{wall_clock.dtype.kind}8[W]")
    seconds = (instants - origin) / _SECOND
    usual, odd, is_calendar = _calendars.spacing(seconds, (wall_clock - origin) / _SECOND)
    if not odd.any():
        return
    if inputs is not None and (not is_calendar or _tell(inputs, np.diff(seconds), odd)):
        return
    row, count = int(odd.argmax()), int(odd.sum())
    where = (
        f"{_shown(index, row)} is followed by {_shown(index, row + 1)}, where the usual interval "
        f"is {str(datetime.timedelta(seconds=usual)).removesuffix(', 0:00:00')}"
        f"{f' ({count} such places)' * (count > 1)}. Each row counts as one step"
    )
    if is_calendar:
        yield (
            f"The dates of {name} skip rows: {where}, so add the missing rows, as with "
            ".asfreq(...), and leave y as NaN there."
        )
    else:
        yield (
            f"The dates of {name} are unevenly spaced: {where}, so pass the intervals as inputs "
            "for the model to read, or put the rows on a regular calendar."
        )


def _tell(inputs: np.ndarray, intervals: np.ndarray, odd: np.ndarray) -> bool:
    """Whether some column of `inputs` `[T, Du]` gives the model the time between the rows."""
    rows = inputs[: len(intervals) + 1].astype(np.float64)
    # Each row may hold the interval before it, or the one after it.
    for column in (*rows[1:].T, *rows[:-1].T):
        if not np.ptp(column):
            continue
        # It is the interval in some unit, or a function of it that only the odd ones change.
        apart = np.abs(column[odd] - np.median(column[~odd])).min()
        if np.ptp(column[~odd]) < apart / 100 or abs(np.corrcoef(column, intervals)[0, 1]) > 0.99:
            return True
    return False
