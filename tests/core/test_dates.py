"""Dates that show that the rows are not one series' steps. Any other warning fails a test."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries.holiday import USFederalHolidayCalendar
from support import ModelM

import torchsr
from torchsr import KalmanFilter, ParticleFilter
from torchsr.pyro import ParticleHMM

DAYS = pd.date_range("2024-01-01", periods=31)
WORKDAYS = pd.bdate_range("2023-01-02", periods=120)
HOLIDAYS = USFederalHolidayCalendar().holidays("2023", "2024")
MONTHS = pd.date_range("2020-01-01", periods=20, freq="MS")
SPRING = pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Oslo")
AUTUMN = pd.date_range("2024-10-20", periods=14, tz="Europe/Oslo")
HOURS = pd.date_range("2024-01-01", periods=24 * 17, freq="h")
BARS = HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin([9, 10, 11, 13, 14, 15]) & (HOURS.day != 15)]
RANDOM = np.random.default_rng(0)
FRAMES = DAYS[0] + pd.to_timedelta(100 * np.arange(40) + RANDOM.uniform(-5, 5, 40), unit="ms")
VISITS = DAYS[0] + pd.to_timedelta(RANDOM.integers(1, 30, 15).cumsum(), unit="D")


def dated(index):
    """With no `freq`, as from a file."""
    index = pd.Index(list(index)) if isinstance(index, pd.DatetimeIndex) else index
    return pd.Series(np.random.default_rng(1).normal(size=len(index)), index)


def run(y, inputs=None, **options):
    return ParticleFilter(ModelM(), 2)(y, inputs, **options)


QUIET = {
    "days": DAYS,
    "one row": DAYS[:1],
    "two rows": DAYS[[0, 9]],
    "weeks, one reported late": pd.DatetimeIndex(
        ["2024-01-04", "2024-01-11", "2024-01-19", "2024-01-25"]
    ),
    "months": MONTHS,
    "last working days of months": pd.date_range("2020-01-01", periods=30, freq="BME"),
    "half months": pd.date_range("2023-01-01", periods=30, freq="SMS"),
    "quarters": pd.period_range("2000Q1", periods=12, freq="Q"),
    "years": pd.period_range("1871", periods=40, freq="Y"),
    "hours, as the clocks go forward": SPRING,
    "hours, as they go back": pd.date_range("2024-10-27", periods=9, freq="h", tz="Europe/Oslo"),
    "days, as they go back": AUTUMN,
    "every other local hour": pd.date_range("2024-03-30 01:00", periods=30, freq="2h").tz_localize(
        "Europe/Oslo"
    ),
    "working days": WORKDAYS,
    "a few working days": WORKDAYS[3:7],
    "trading days": WORKDAYS.difference(HOLIDAYS),
    "trading days in Tokyo": WORKDAYS.difference(HOLIDAYS).tz_localize("Asia/Tokyo"),
    "trading days as periods": WORKDAYS.difference(HOLIDAYS).to_period("D"),
    "a week's holiday": WORKDAYS.delete(range(15, 21)),
    "one open Saturday": WORKDAYS.union(pd.DatetimeIndex(["2023-02-04"])),
    "Sunday to Thursday": pd.bdate_range(
        "2024-01-01", periods=40, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "trading hours, with lunch and a holiday": BARS,
    "all hours but the weekend's": HOURS[HOURS.day_of_week < 5],
    "jitter": FRAMES,
    "nanoseconds": pd.date_range("2024-01-01", periods=9, freq="3ns"),
    "durations": pd.to_timedelta([0, 2, 4, 6], unit="s"),
    "numbers": pd.Index([5, 3, 3, 9]),
    "labels": pd.Index(["b", "a", "a"]),
    "labels that begin as dates do": pd.Index(["2024-01-02 a", "2024-01-01 b", "total"]),
}


@pytest.mark.parametrize("index", QUIET.values(), ids=QUIET)
def test_calendars_are_quiet(index):
    y = dated(index)
    assert run(y).state.t == run(y, y.to_frame()).state.t == len(index) - 1


FAULTS = {
    "backwards: 2024-01-30 comes after 2024-01-31": DAYS[::-1],
    "backwards: 2020-02 comes after 2020-03": MONTHS.to_period()[[0, 2, 1, 3]],
    "backwards: 2024-01-01 comes after 2024-01-03": pd.MultiIndex.from_product(
        [["a", "b"], DAYS[:3]]
    ),
    "repeat: 2024-01-02 has": DAYS[[0, 1, 1, 2]],
    "Row 1 of y has no date": pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"]),
    "skip rows: 2024-01-10 is followed by 2024-01-19.* is 1 day": DAYS.delete(range(10, 18)),
    "skip rows: 2024-01-02 is followed by 2024-01-04.*2 such": DAYS.delete([2, 20]),
    "skip rows: 2024-01-05 is followed by 2024-01-07": DAYS[:10].delete(5),
    "skip rows: 2024-01-05 is followed by 2024-01-08": DAYS.delete([5, 6]),
    "skip rows: 2024-01-03 is followed by 2024-01-05": pd.Index(DAYS.delete(3).date),
    "skip rows: 2024-01-04 is followed by 2024-01-06": DAYS.delete(4).strftime("%Y-%m-%d"),
    "skip rows: 2020-01-01 is followed by 2020-03-01": MONTHS.delete(1),
    "skip rows: 2020-04 is followed by 2020-06": MONTHS.to_period().delete(4),
    "skip rows: 2023-01-13 is followed by 2023-01-30": WORKDAYS.delete(range(10, 20)),
    "skip rows: 2023-01-02 is followed by 2023-01-04": WORKDAYS.delete(range(1, 120, 4)),
    r"skip rows: 2024-03-31 01:00:00\+01:00 is followed by 2024-03-31 04": SPRING.delete(26),
    "skip rows: 2024-10-26 .* is followed by 2024-10-28": AUTUMN.delete(7),
    "skip rows: 2024-01-02 09:00:00 is followed by 2024-01-02 11": BARS.delete(7),
    "skip rows: 2024-01-01 23:00:00 is followed by 2024-01-03": HOURS.delete(range(24, 48)),
    "skip rows: 2024-01-01 00:00:00.9": FRAMES.delete(range(10, 13)).round("100ms"),
    "skip rows: 0 days 00:00:02 is followed by 0 days 00:00:05": pd.to_timedelta(
        [0, 1, 2, 5, 6], unit="s"
    ),
}


@pytest.mark.parametrize(("message", "index"), FAULTS.items(), ids=FAULTS)
@pytest.mark.parametrize("has_inputs", [False, True])
def test_a_fault_warns_once_with_its_dates_at_the_users_line(message, index, has_inputs):
    y = dated(index)
    with pytest.warns(UserWarning, match=message) as caught:
        run(y, y if has_inputs else None)
    assert [each.filename for each in caught] == [__file__]


def test_uneven_times_need_inputs():
    with pytest.warns(UserWarning, match="unevenly spaced.*pass the intervals as inputs"):
        run(dated(VISITS))
    run(dated(VISITS), dated(VISITS))
    run(dated(VISITS), torch.ones(len(VISITS)))


@pytest.mark.parametrize("index", [DAYS.delete([4, 10, 11]), MONTHS.delete(3), WORKDAYS[:40]])
@pytest.mark.parametrize("shift", [0, -1])
def test_skipped_rows_are_quiet_if_the_inputs_give_the_intervals(index, shift):
    y = dated(index.delete(range(8, 16)))
    days = y.index.to_series().diff().dt.days.shift(shift).fillna(0)
    run(y, pd.DataFrame({"price": y, "years": days / 365}))
    run(y, torch.tensor(days.to_numpy()))
    with pytest.warns(UserWarning, match="skip rows"):
        run(y, pd.DataFrame({"price": y, "one": 1.0}))


def test_a_function_of_the_intervals_serves_too():
    y = dated(DAYS.delete([2, *range(10, 18)]))
    run(y, np.exp(-y.index.to_series().diff().dt.days.fillna(1)))


@pytest.mark.parametrize(
    ("index", "same", "other"),
    [
        (DAYS[1:], DAYS[1:].as_unit("s"), DAYS[:-1]),
        (SPRING, SPRING.tz_convert("UTC"), SPRING.tz_localize(None).tz_localize("UTC")),
        (AUTUMN, AUTUMN.tz_localize(None), AUTUMN.tz_convert(None)),
        (MONTHS.to_period(), MONTHS + pd.offsets.MonthEnd(), MONTHS - pd.Timedelta(days=1)),
        (MONTHS, MONTHS.to_period(), MONTHS.to_period() + 1),
    ],
)
def test_y_and_inputs_must_agree(index, same, other):
    run(dated(index), dated(same))
    with pytest.warns(UserWarning, match=f"y and inputs disagree: row 0 is {str(index[0])[:7]}"):
        run(dated(index), dated(other))


def test_each_series_of_a_list_has_its_own_dates():
    first, second = dated(DAYS[:9]).to_frame(), dated(DAYS[9:18]).to_frame()
    run([first, second], [first, second])
    with pytest.warns(UserWarning, match=r"y\[1\] and inputs disagree: row 0 is 2024-01-10"):
        run([first, second], first)
    with pytest.warns(UserWarning, match=r"y\[1\]\[0\] and inputs\[0\] disagree"):
        run([[first, second], [second, second]], [first, second])
    with pytest.warns(UserWarning, match=r"inputs\[1\] run backwards"):
        run(torch.zeros(3, 2, 9, 1), [first, second[::-1]])
    with pytest.warns(UserWarning, match=r"list of dated Series.*to_frame"):
        run([first[0][:1], second[0][:1]])
    run([row for _, row in first.iterrows()])


def test_the_dates_of_padding_do_not_count():
    frames = [dated(DAYS[:5]).to_frame(), dated(DAYS[[0, 1, 2, 2, 0]]).to_frame()]
    run(frames, frames[0], lengths=[5, 3])
    with pytest.warns(UserWarning, match=r"y\[1\] repeat"):
        run(frames, frames[0], lengths=[5, 4])


def test_whatever_takes_data_looks_at_its_dates():
    pf, y = ParticleFilter(ModelM(), 2), dated(DAYS[:6])
    for call in (
        lambda: KalmanFilter(ModelM())(y[::-1]),
        lambda: KalmanFilter(ModelM()).smooth(y.to_numpy(), y[::-1]),
        lambda: torchsr.AuxiliaryParticleFilter(ModelM(), 2)(y[::-1]),
        lambda: pf.forecast(pf.step(0.0), 6, y[::-1]),
        lambda: ModelM().simulate(6, inputs=y[::-1]),
        lambda: ParticleHMM(pf, 6, y[::-1]),
        lambda: ParticleHMM(pf, 6).log_prob(y[::-1]),
    ):
        with pytest.warns(UserWarning, match="run backwards"):
            call()
    later = ParticleHMM(pf, 6, y).prefix_condition(y[:3])
    later.log_prob(y[3:])
    with pytest.warns(UserWarning, match="2024-01-01 in y, and 2024-01-04 in inputs"):
        later.log_prob(y[:3])
    # One step's rows are series, and no times.
    pf.step(y[::-1].to_frame())


def test_pandas_is_not_imported():
    code = (
        "import sys, torchsr; torchsr.KalmanFilter(torchsr.models.LinearGaussian(1, 1, 1, 1, 0, 1))"
        "([1.0, 2.0]); sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
