"""Copies a tensor's raw memory, to store a constant or to see later whether it has changed."""

import ctypes
from collections.abc import Sequence

from torch import Tensor

# `ctypes.string_at` takes the size as a C int, which ends at 2 GiB.
_copy = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)


def extent(shape: Sequence[int], strides: Sequence[int]) -> int:
    """How many elements there are from the first to the last, with any gaps between."""
    count = 1
    for size, stride in zip(shape, strides, strict=True):
        count += (size - 1) * stride
    return 0 if 0 in shape else count


def bytes_of(tensor: Tensor) -> bytes:
    """A copy of a CPU tensor's memory, from its first element to its last."""
    if tensor.is_contiguous():
        size = tensor.nbytes
    else:
        size = extent(tensor.shape, tensor.stride()) * tensor.itemsize
    return _copy(Tensor.data_ptr(tensor), size)
