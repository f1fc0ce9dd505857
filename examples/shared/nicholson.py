"""Reads Nicholson's counts of adult blowflies."""

import sys

import numpy as np
import torch

from shared import tabular

DAYS = 2  # Between two counts.
LAGS = 7  # The steps that an egg takes to become an adult.
# Of pomp's four sets, the model's estimates are for the first 200 counts of the last.
SET, LENGTH = 4, 200


def read_counts(path):
    """The days `[T]` and the counts `[T]`, of which the first 8 are the start.

    The file is pomp's, with the columns day, count and set, or one series with day and y.
    """
    if tabular.has_columns(path, ["set"]) and not tabular.has_columns(path, ["day", "y"]):
        table = _population_one(path)
    else:
        table = tabular.read(path, ["day", "y"], gaps=["y"], whole=["day", "y"])
    days, counts = table.values.T
    row = np.arange(len(days))
    table.require(
        days == days[0] + DAYS * row,
        f"each day must be {DAYS} after the last. Where a count is missing, leave its cell empty",
    )
    table.require(~(counts < 0), "a count cannot be negative")
    table.require((row > LAGS) | ~np.isnan(counts), f"the first {LAGS + 1} counts must be known")
    enough = np.isfinite(counts).sum() > LAGS + 1
    table.require(enough | (row < row[-1]), f"the model needs over {LAGS + 1} counts")
    return days, torch.tensor(counts, dtype=torch.float32)


def _population_one(path):
    columns = ["day", "count", "set"]
    table = tabular.read(path, columns, gaps=["count"], whole=columns)
    rows = np.flatnonzero(table.values[:, 2] == SET)[:LENGTH]
    if not len(rows):
        sys.exit(
            f"{path} has no row of set {SET}, which is population I. For another series, give a "
            "table with the columns day and y."
        )
    return tabular.Table(path, [table.lines[row] for row in rows], table.values[rows, :2])
