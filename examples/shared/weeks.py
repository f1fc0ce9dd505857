"""Reads a town's weekly counts of measles, and lays out its covariates day by day."""

from pathlib import Path

import numpy as np
import torch

from shared import tabular

DAY = 1 / 365.25  # In years.
# The days of the year on which English schools are open.
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


def read_town(folder):
    """The times `[T]` in years, the counts `[T]`, and the inputs `[T, 7 × 4]`.

    Each day of the week before a count has its population, its births a year, whether it is in a
    school term, and whether it is the day on which a new cohort starts school.
    """
    cases = tabular.read(Path(folder, "cases.csv"), ["time", "cases"], ["cases"], ["cases"])
    times, counts = cases.values.T
    is_on_time = abs(np.diff(times, prepend=times[0] - 7 * DAY) - 7 * DAY) < DAY / 2
    cases.require(
        is_on_time,
        "each time, in years, must be a week after the last. Where a count is missing, leave its "
        "cell empty",
    )
    cases.require(~(counts < 0), "a count cannot be negative")

    table = tabular.read(Path(folder, "covariates.csv"), ["time", "pop", "birthrate"])
    known, population, births = table.values.T
    table.require(np.diff(known, prepend=-np.inf) > 0, "the times must rise")
    table.require(
        (population > 0) & (births >= 0), "pop must be positive, and birthrate not negative"
    )
    days = times[:, None] + DAY * np.arange(-7, 0)
    is_covered = (days[:, 0] >= known[0]) & (days[:, -1] <= known[-1])
    cases.require(is_covered, f"{table.path} does not cover the week before this count")

    season = days % 1
    is_term = sum((season >= first * DAY) & (season <= last * DAY) for first, last in TERMS)
    is_entry = abs(season - 251 / 365) < DAY / 2
    columns = np.interp(days, known, population), np.interp(days, known, births), is_term, is_entry
    inputs = torch.tensor(np.stack(columns, -1), dtype=torch.float32).flatten(1)
    return times, torch.tensor(counts, dtype=torch.float32), inputs
