"""Reads a tensor's values for a check, whatever derivative is being taken."""

import numpy as np
from torch import Tensor

from torchsr._core import _torch_internals


def read(tensor: Tensor) -> np.ndarray:
    """The values on the host, where small checks are several times quicker. It waits for them."""
    if not _torch_internals.transformed():
        return tensor.numpy(force=True)
    tensor, is_mapped = _torch_internals.unwrapped(tensor)
    if is_mapped:
        raise RuntimeError(
            "vmap hides the values that must be checked here. Give the parameters and y "
            "batch axes in front instead, which does the same."
        )
    with _torch_internals.without_transforms():
        return tensor.numpy(force=True)
