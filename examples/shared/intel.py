"""Reads the laser scans and the poses of the Intel Research Lab log."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import torch

from shared import json_file, tabular

BEAMS = torch.deg2rad(torch.arange(180.0) - 90)
MAX_RANGE = 40.0
LOGS = "intel_gfs", "intel_corrected_log"  # With the odometer's poses, and with the reference's.
POSE = "x", "y", "theta"


def read_scans(path):
    """The odometer's and the reference's poses `[T, 3]`, and the ranges `[T, 180]`.

    `path` is the folder of the two published logs, either log, or one table that joins them.
    A beam that did not return is NaN.
    """
    path = Path(path)
    path = path.parent if path.name in LOGS else path
    values, require = _join_logs(path) if path.is_dir() else _read_table(path)
    times, odometry, reference, ranges = np.split(values, [1, 4, 7], axis=1)
    require(np.diff(times[:, 0], prepend=-np.inf) >= 0, "the scans must be in order of time")
    require(~(ranges < 0).any(1), "a range cannot be negative")
    distances = abs(reference[:, :2] - np.median(reference[:, :2], 0)).max(1)
    require(distances < 150, "the pose is over 150 m from most others. Is it in metres?")
    require([len(ranges) > 1], "one scan is too few to both map and filter")
    ranges = np.where((ranges > 0) & (ranges < MAX_RANGE), ranges, np.nan)
    require([np.isfinite(ranges[::2]).any()], f"no range is under {MAX_RANGE:.0f} metres")
    return odometry, reference, ranges


def _read_table(path):
    # A browser may add .txt or .json to the name of a log that it saves.
    if path.stem in LOGS and path.suffix in (".txt", ".json"):
        sys.exit(f"{path}: the two logs must be named {' and '.join(LOGS)}, with no extension.")
    poses = [f"{source}_{name}" for source in ("odom", "ref") for name in POSE]
    beams = [f"r{index}" for index in range(len(BEAMS))]
    table = tabular.read(path, ["time", *poses, *beams], gaps=beams)
    return table.values, table.require


def _join_logs(folder):
    """The table's columns, and a `require` that names a scan by its time and not by its line."""
    raw, corrected = (_read_log(folder / name) for name in LOGS)

    def require(valid, problem):
        if not np.all(valid):
            sys.exit(f"{folder}, scan {raw[np.argmin(valid), 0]}: {problem}.")

    if len(raw) != len(corrected):
        sys.exit(f"{folder}: {LOGS[0]} has {len(raw)} scans, and {LOGS[1]} {len(corrected)}.")
    require(raw[:, 0] == corrected[:, 0], f"{' and '.join(LOGS)} differ in their times")
    is_same = np.isclose(raw[:, 4:], corrected[:, 4:], equal_nan=True).all(1)
    require(is_same, f"{' and '.join(LOGS)} differ in their ranges")
    return np.column_stack([raw[:, :4], corrected[:, 1:]]), require


def _read_log(path):
    """A row for each scan, in order of time: the time, the pose and the ranges."""
    log = json_file.read(path)
    scans = log.get("map") if isinstance(log, dict) else None
    if not (isinstance(scans, dict) and scans):
        sys.exit(f'{path} must be an object whose "map" holds a scan for each time.')
    return np.array(sorted(_row(*item, f"{path}, scan {item[0]}") for item in scans.items()))


def _row(time, scan, place):
    if not (tabular.NUMBER.fullmatch(time) and math.isfinite(float(time))):
        sys.exit(f"{place}: a scan's key must be its time, in seconds.")
    if not (isinstance(scan, dict) and {*POSE, "range"} <= set(scan)):
        sys.exit(f"{place}: expected an object with the keys {', '.join(POSE)} and range.")
    if not (isinstance(scan["range"], list) and len(scan["range"]) == len(BEAMS)):
        sys.exit(f"{place}: range must be a list of {len(BEAMS)} numbers.")
    pose = [scan[name] for name in POSE]
    ranges = [math.nan if value is None else value for value in scan["range"]]
    for name, value in [*zip(POSE, pose, strict=True), *(("a range", r) for r in ranges)]:
        # By `type`, since True is an int too.
        if type(value) not in (int, float) or (name in POSE and not math.isfinite(value)):
            sys.exit(f"{place}: {name} must be a number, not {json.dumps(value):.40}.")
    return [float(time), *pose, *ranges]
