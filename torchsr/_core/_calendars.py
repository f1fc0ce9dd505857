"""Decides whether increasing timestamps are one step apart, allowing for weekends and holidays.

Times are in seconds since midnight on some Thursday, the weekday on which 1970 began.
"""

from typing import NamedTuple

import numpy as np

_DAY = 86400
_WEEK = 7 * _DAY
# A step may differ from the usual one by this share. That covers months of unequal length, a day
# of 23 hours, a weekly report that comes a day late, and a sensor's jitter.
_LEEWAY = 0.3
# February is shorter than January by less than this share.
_SAME = 0.12
# In working days. Exchanges close for this long at the Chinese New Year and in Japan's Golden Week.
_LONGEST_HOLIDAY = 6


class Spacing(NamedTuple):
    """What the T - 1 intervals between T rows are like.

    Attributes:
        usual: the length of most, in seconds.
        odd: `[T - 1]`, those that are not one step.
        is_calendar: whether the rows follow a regular calendar, so that the odd ones skip steps.
    """

    usual: float
    odd: np.ndarray
    is_calendar: bool


def spacing(instants: np.ndarray, wall_clock: np.ndarray) -> Spacing:
    """`wall_clock` has the same times as local clocks showed them."""
    intervals = np.diff(instants)
    usual = float(np.sort(intervals)[(len(intervals) - 1) // 2])
    error = np.minimum(*(np.abs(np.diff(times) / usual - 1) for times in (instants, wall_clock)))
    odd = error > _LEEWAY
    breaks = np.zeros_like(odd)
    if odd.any() and abs(usual / _DAY - 1) <= _LEEWAY:
        breaks = _over_days_off(wall_clock)
    elif odd.any() and usual < _DAY:
        breaks = _between_sessions(wall_clock, usual)
    odd &= ~breaks
    is_calendar = (breaks | (error <= _SAME)).mean() > 0.5 and (intervals[odd] > usual).all()
    return Spacing(usual, odd, bool(is_calendar))


def _over_days_off(times: np.ndarray) -> np.ndarray:
    """Which intervals pass over nothing but a weekend and holidays."""
    days = (times // _DAY).astype(np.int64)
    # From Monday on, as NumPy counts them.
    counts = np.bincount((days + 3) % 7, minlength=7)
    # An exchange may open on the odd Saturday.
    is_open = counts > counts.max() / 10
    if days[-1] - days[0] < 21:
        # Too few weeks to tell an unusual weekend from a lost row.
        is_open = np.array([True] * 5 + [counts[5:].any()] * 2)
    if is_open.all():
        return np.zeros(len(days) - 1, bool)
    dates = days.astype("datetime64[D]")
    closed = np.busday_count(dates[:-1] + 1, dates[1:], weekmask=is_open).clip(min=0)
    is_short = closed <= _LONGEST_HOLIDAY
    are_few = closed[is_short].sum() <= 10 + len(days) / 10
    return (np.diff(days) > 0) & (is_short if are_few else closed == 0)


def _between_sessions(times: np.ndarray, usual: float) -> np.ndarray:
    """Which intervals end at a daily or weekly opening time, before which there is never a row."""
    opens = np.zeros(len(times) - 1, bool)
    for period in (_DAY, _WEEK):
        hours = np.rint(times % period / usual).astype(np.int64)
        seen, which, counts = np.unique(hours, return_inverse=True, return_counts=True)
        before = (seen - 1) % max(round(period / usual), 1)
        opens |= ((counts > 1) & ~np.isin(before, seen))[which][1:]
    days, day_of = np.unique(times // _DAY, return_inverse=True)
    follows = np.append(True, (np.diff(days) == 1) | _over_days_off(days * _DAY))
    return opens & (follows[day_of[1:]] | (np.diff(day_of) == 0))
