"""Reads a neuron's counts of spikes."""

import numpy as np
import torch

from shared import tabular

TRIALS = 50


def read_spikes(path):
    """The counts `[T, 1]`. A missing one is NaN."""
    table = tabular.read_series(path, "spikes")
    counts = table.values[:, 0]
    table.require(~((counts < 0) | (counts > TRIALS)), f"a count must be from 0 to {TRIALS}")
    table.require([np.isfinite(counts).any()], "every count is missing")
    return torch.tensor(table.values, dtype=torch.float32)
