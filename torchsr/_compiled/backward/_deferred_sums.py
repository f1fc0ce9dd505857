"""Sums over candidates in a backward pass, as for the gradient of a shared parameter.

A kernel sees one candidate at a time, so it cannot take such a sum in the middle of a step. But a
backward pass is linear in its cotangents, so the sum can be deferred until the kernel has run.
Meanwhile one candidate's term stands for it, in the lane that the whole sum would have.
"""

import functools

import numpy as np
import torch

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._graph import Node
from torchsr._compiled.lower._elements import MOST_NODES, TOO_LARGE, Elements, Operand
from torchsr._compiled.lower._lanes import Mixed


def summed(elements: Elements, codes: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Sum along the last axis, which may run over candidates if it holds cotangents."""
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
    """Sum cotangents along the last axis. By linearity, any other term must be zero."""
    rows = codes.reshape(-1, codes.shape[-1])
    result, known = np.zeros(len(rows), np.int64), dict[bytes, Node]()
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
        result[place] = elements.encode(known[key], elements.lanes.of_a_sum(present))
    return result.reshape(codes.shape[:-1])
