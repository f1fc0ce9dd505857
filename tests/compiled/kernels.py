"""Runs expressions as a kernel, with no tracer and no time loop."""

import ctypes

import torch

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._graph import F32, F64
from torchsr._compiled.code._kernel import Candidate, Frame

TYPES = {torch.float32: F32, torch.float64: F64}


def call(code, frame, parents, num_rows):
    """The rows `[num_rows, n]` and increments `[n]` of a child of each of `parents` `[D, n]`."""
    count = parents.shape[1]
    parents = torch.nn.functional.pad(parents, (0, -count % WIDTH)).contiguous()
    stride = parents.shape[1]
    numbers = torch.arange(stride, dtype=torch.int32)
    states, increments = parents.new_empty(num_rows, stride), parents.new_empty(stride)
    frame = {Frame.PARTICLES: parents.data_ptr(), Frame.STRIDE: stride, **frame}
    slots = torch.tensor([frame.get(slot, 0) for slot in Frame])
    pointers = [tensor.data_ptr() for tensor in (slots, numbers, numbers, states, increments)]
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 8)(code.address)
    function(*pointers[:3], 0, count, 1, *pointers[3:])
    return states[:, :count], increments[:count]


def evaluate(function, *arguments, key=0):
    """`function(noise, *nodes)`, a list of nodes, at each entry of the vectors `arguments`."""
    candidate, kind = Candidate(), TYPES[arguments[0].dtype]
    nodes = [candidate.parent(row, kind) for row in range(len(arguments))]
    rows = [row.to(kind) for row in function(candidate.noise, *nodes)]
    code = candidate.kernel(rows, rows[0])
    return call(code, {Frame.KEY: key}, torch.stack(arguments), len(rows))[0]
