"""Reads one robot's logs from the UTIAS Multi-Robot Cooperative Localization and Mapping Dataset.

The data is by Leung, Halpern, Barfoot and Liu, International Journal of Robotics Research 30(8),
2011, and is at http://asrl.utias.utoronto.ca/datasets/mrclam/.
"""

import itertools
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from shared import tabular

SECONDS_PER_STEP = 0.2
FOLDER = (
    "the folder of Barcodes.dat, Robot3_Odometry.dat and the other files of set 6 of the UTIAS "
    "MRCLAM dataset (Leung and colleagues, 2011), from "
    "http://asrl.utias.utoronto.ca/datasets/mrclam/"
)


class Log(NamedTuple):
    landmarks: torch.Tensor  # [L, 2]: x and y
    odometry: torch.Tensor  # [T, 2]: the distance and the turn since the step before
    sightings: torch.Tensor  # [T, 2L]: each landmark's range and bearing, or NaN
    pose: torch.Tensor  # [T, 3]: x, y and heading, by motion capture


def read_log(folder, robot):
    """Put a robot's logs on one grid of times, over the span that odometry and truth share."""

    def read(name, *columns):
        whole = {"subject", "barcode"}.intersection(columns)
        path = Path(folder, f"{name}.dat")
        return tabular.read(path, columns, whole=sorted(whole), needs_header=False)

    barcodes = read("Barcodes", "subject", "barcode")
    landmarks = read("Landmark_Groundtruth", "subject", "x", "y", "x_std_dev", "y_std_dev")
    odometry = read(f"Robot{robot}_Odometry", "time", "forward_velocity", "angular_velocity")
    # What this file calls a subject is a barcode.
    seen = read(f"Robot{robot}_Measurement", "time", "subject", "range", "bearing")
    truth = read(f"Robot{robot}_Groundtruth", "time", "x", "y", "orientation")

    times = _times(odometry, seen, truth)
    rows = _landmark_rows(barcodes, landmarks, seen)
    tables = [landmarks, odometry, seen, truth]
    log = _on_grid(times, rows, *(table.values for table in tables))
    if np.isnan(log.sightings).all():
        sys.exit(f"{seen.path} has no sighting, during the drive, of a landmark in Barcodes.dat.")
    _check_columns(times, rows, tables, log)
    return Log(*(torch.tensor(array, dtype=torch.float32) for array in log))


def _times(odometry, seen, truth):
    def shared(*tables):
        times = [table.values[:, 0] for table in tables]
        return max(map(np.min, times)), min(map(np.max, times))

    start, end = shared(odometry, truth)
    if SECONDS_PER_STEP < end - start < 86_400:
        first, last = shared(odometry, seen, truth)
        if first <= last:
            return np.arange(0, end - start, SECONDS_PER_STEP) + start
        suspects = [seen]
    else:
        apart = [table for table in (odometry, truth) if np.greater(*shared(table, seen))]
        suspects = apart or [odometry, truth]
    sys.exit(
        f"{' and '.join(str(table.path) for table in suspects)} and the robot's other logs must "
        "overlap in time, by less than a day. The first column holds the time, in seconds."
    )


def _landmark_rows(barcodes, landmarks, seen):
    """Each sighting's row among the landmarks; -1 for other robots and unknown barcodes."""
    subjects = landmarks.values[:, 0]
    for table, column in (landmarks, 0), (barcodes, 1):
        keys = table.values[:, column].tolist()
        first = [keys.index(key) == row for row, key in enumerate(keys)]
        table.require(first, f"column {column + 1} repeats the number of an earlier line")
    listed, if_swapped = (np.isin(subjects, column).sum() for column in barcodes.values.T)
    if listed < if_swapped:
        sys.exit(f"{barcodes.path} has its columns swapped: the subject comes before the barcode.")
    if not listed:
        sys.exit(f"{barcodes.path} lists none of the subjects in {landmarks.path}.")
    row_of_subject = {subject: row for row, subject in enumerate(subjects)}
    row_of_barcode = {code: row_of_subject.get(subject, -1) for subject, code in barcodes.values}
    codes = seen.values[:, 1]
    if (unknown := np.mean([code not in row_of_barcode for code in codes])) > 0.5:
        warnings.warn(
            f"{seen.path}: {unknown:.0%} of the barcodes in column 2 are not in Barcodes.dat, and "
            "are left out. Does it hold subject numbers in their place?",
            stacklevel=3,
        )
    return np.array([row_of_barcode.get(code, -1) for code in codes])


def _on_grid(times, rows, landmarks, odometry, seen, truth):
    odometry, truth = (log[np.argsort(log[:, 0], kind="stable")] for log in (odometry, truth))
    # Each speed holds until the next is logged.
    travelled = np.cumsum(odometry[:-1, 1:] * np.diff(odometry[:, :1], axis=0), axis=0)
    travelled = _at(times, odometry[:, 0], np.vstack([[0, 0], travelled]))
    truth[:, 3] = np.unwrap(truth[:, 3])

    sightings = np.full((len(times), len(landmarks), 2), np.nan)
    steps = np.round((seen[:, 0] - times[0]) / SECONDS_PER_STEP)
    for index in np.argsort(seen[:, 0], kind="stable"):
        if rows[index] >= 0 and 0 <= steps[index] < len(times):
            sightings[int(steps[index]), rows[index]] = seen[index, 2:]
    return Log(
        landmarks[:, 1:3],
        np.diff(travelled, axis=0, prepend=travelled[:1]),
        sightings.reshape(len(times), -1),
        _at(times, truth[:, 0], truth[:, 1:]),
    )


def _at(times, known_times, values):
    return np.stack([np.interp(times, known_times, column) for column in values.T], -1)


def _misfit(log):
    """How far the sightings are from what motion capture implies, and how far the odometry is."""
    place, facing = log.pose[:, :2] @ [1, 1j], np.exp(1j * log.pose[:, 2])
    offsets = log.sightings[:, ::2] * np.exp(1j * log.sightings[:, 1::2])
    misses = place[:, None] + facing[:, None] * offsets - log.landmarks @ [1, 1j]
    distance, turn = log.odometry[1:].T
    slips = abs(np.diff(place) - facing[1:] * distance) + abs(np.diff(log.pose[:, 2]) - turn)
    # The floors keep rounding from deciding between logs that are exact.
    return np.nanmedian(abs(misses)) + 0.01, slips.mean() + 0.001


def _check_columns(times, rows, tables, log):
    """Blame the file in which swapping two columns makes the logs agree, and much better."""
    best, blame = np.prod(_misfit(log)) / 2, None
    for index, columns in enumerate([(1, 2, 3, 4), (1, 2), (2, 3), (1, 2, 3)]):
        for a, b in itertools.combinations(columns, 2):
            arrays = [table.values.copy() for table in tables]
            arrays[index][:, [a, b]] = arrays[index][:, [b, a]]
            metres, slip = _misfit(_on_grid(times, rows, *arrays))
            if metres < 0.5 and metres * slip < best:
                best, blame = metres * slip, f"{tables[index].path}: columns {a + 1} and {b + 1}"
    if blame:
        sys.exit(f"{blame} seem swapped. The other way round, they agree with the other files.")
