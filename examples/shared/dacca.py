"""Reads Dacca's monthly deaths from cholera, and lays out the covariates substep by substep."""

import sys
from pathlib import Path

import numpy as np
import torch

from shared import tabular

SUBSTEPS, DT = 20, 1 / 240  # A month's, and their length in years.
COVARIATES = ["dpopdt", "pop", "trend", *(f"seas_{number}" for number in range(1, 7))]


def read_months(folder):
    """The deaths `[T]`, and the inputs `[T, 20 × 9]`: the covariates as each substep starts."""
    name = "cholera.deaths"
    months = tabular.read(Path(folder, "dacca.csv"), ["time", name], [name], [name])
    times, deaths = months.values.T
    starts = times[0] + DT * np.arange(-SUBSTEPS, SUBSTEPS * (len(times) - 1))
    months.require(
        abs(times - starts[::SUBSTEPS] - 1 / 12) < DT,
        "each time, in years, must be a month after the last. Where a count is missing, leave its "
        "cell empty",
    )
    months.require(~(deaths < 0), "a count cannot be negative")

    table = tabular.read(Path(folder, "covars.csv"), COVARIATES)
    table.require(table.values[:, 1] > 0, "pop must be positive")
    clock = tabular.read(Path(folder, "covart.csv"), ["."])
    known = clock.values[:, 0]
    clock.require(np.diff(known, prepend=-np.inf) > 0, "the times must rise")
    if len(known) != len(table.values):
        sys.exit(f"{clock.path} has {len(known)} times, and {table.path} {len(table.values)} rows.")
    is_covered = (times - 1 / 12 > known[0] - DT / 2) & (times - DT < known[-1] + DT / 2)
    months.require(is_covered, f"{clock.path} does not cover the month before this count")

    columns = [np.interp(starts, known, column) for column in table.values.T]
    inputs = torch.tensor(np.stack(columns, -1), dtype=torch.float32).view(len(times), -1)
    return torch.tensor(deaths, dtype=torch.float32), inputs
