"""Reads a tensor's values for a check, whatever derivative is being taken."""

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch

from torchsr._core import _derivatives


def read(tensor: Tensor) -> np.ndarray:
    """The values on the host, where small checks are several times quicker. It waits for them."""
    if not _derivatives.transformed():
        return tensor.numpy(force=True)
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise RuntimeError(
                "vmap hides the values that must be checked here. Give the parameters and y "
                "batch axes in front instead, which does the same."
            )
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.numpy(force=True)
