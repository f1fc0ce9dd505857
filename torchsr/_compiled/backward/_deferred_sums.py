"""Sums over candidates, which only a backward pass may take.

All that such a pass does to a cotangent is linear. So a sum over candidates can be put off until
the kernel has run: meanwhile it is one candidate's term, in the lane of all who are summed.
"""

import functools

import numpy as np
import torch

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._graph import Node
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Elements, Mixed, Operand


def summed(elements: Elements, codes: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Along the last axis, which may run over candidates if it holds cotangents."""
    if elements.only_cotangents(codes).any():
        return total(elements, codes)
    if not codes.shape[-1]:
        return np.zeros(codes.shape[:-1], np.int64)
    if codes.shape[-1] > MOST_NODES:
        raise Unsupported(TOO_LARGE)
    dtype = torch.int64 if dtype == torch.bool else dtype
    return elements.map(
        lambda terms: functools.reduce(Node.__add__, terms), Operand(codes, dtype, 1)
    )


def total(elements: Elements, codes: np.ndarray) -> np.ndarray:
    """Sum along the last axis. What is no cotangent must be zero, in a linear function."""
    rows = codes.reshape(-1, codes.shape[-1])
    result, known = np.zeros(len(rows), np.int64), dict[bytes, Node]()
    candidates = elements.candidate_lanes().reshape(elements.particles, -1)
    across_series: list[list[bytes]] = [[] for _ in candidates]
    for place, row in enumerate(elements.only_cotangents(rows)):
        numbers, lanes = elements.decode(row[row > 0])
        if not len(lanes):
            continue
        present, counts = np.unique(lanes, return_counts=True)
        if (counts != counts[0]).any():
            raise Mixed
        terms = numbers[np.argsort(lanes, kind="stable")].reshape(len(present), -1)
        if (terms != terms[0]).any():
            raise Mixed
        if (key := terms[0].tobytes()) not in known:
            known[key] = functools.reduce(Node.__add__, [elements.graph.nodes[n] for n in terms[0]])
        particle = np.flatnonzero(candidates[:, 0] == present[0])
        if len(present) > 1 and np.array_equal(present[None], candidates[particle]):
            # The gradient of something shared that was expanded along the particles only, as by
            # `cdist`. Its copies are alike, and will be summed, so the first takes all.
            across_series[particle[0]].append(key)
            result[place] = elements.encode(known[key]) if particle[0] == 0 else 0
        else:
            result[place] = elements.encode(known[key], _lane_of_all(elements, present))
    if any(keys != across_series[0] for keys in across_series):
        raise Mixed
    return result.reshape(codes.shape[:-1])


def _lane_of_all(elements: Elements, lanes: np.ndarray) -> int:
    """`lanes` are in order. They must be one, or all of one series, or all that there are."""
    candidates = elements.candidate_lanes().reshape(elements.particles, -1)
    series = (lanes[0] - 1) % elements.num_series
    if len(lanes) == 1:
        return lanes[0]
    if np.array_equal(lanes, candidates[:, series]):
        return series + 1
    if any(np.array_equal(lanes, every.ravel()) for every in (candidates, elements.series_lanes())):
        return 0
    raise Mixed
