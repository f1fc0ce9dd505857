"""Torch's global settings, borrowed for the length of a call and always put back."""

import hashlib
import itertools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _checks

_lock = threading.RLock()


def placement(module: nn.Module) -> tuple[torch.dtype, torch.device]:
    """The dtype and the device in which a module works."""
    tensors = [
        tensor
        for tensor in itertools.chain(module.parameters(), module.buffers())
        if tensor.is_floating_point()
    ]
    # The empty marker that every model holds counts only if there is nothing else.
    return _one_placement([tensor for tensor in tensors if tensor.numel()] or tensors)


class _Unvalidated:
    """Switches off the validation of `torch.distributions`.

    That validation waits for the device at every distribution, and it raises where a filter
    needs a weight of zero. `_densities` checks supports and parameters in its place. Users are
    counted, so that overlapping calls from several threads restore the right value.
    """

    users = 0
    previous = True

    def __enter__(self) -> None:
        with _lock:
            if self.users == 0:
                self.previous = Distribution._validate_args
                Distribution.set_default_validate_args(False)
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with _lock:
            self.users -= 1
            if self.users == 0:
                Distribution.set_default_validate_args(self.previous)


unvalidated = _Unvalidated()


@contextmanager
def defaults(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """Make `Normal(0.0, 1.0)`, which has no tensor to follow, follow the module."""
    with _lock, device:
        previous = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(previous)


class RandomStream:
    """The global generators as one call uses them.

    With a seed, every time step gets a stream of its own, and the global state is restored on
    exit. A run that is resumed with the same seed therefore continues the unbroken run, and does
    not repeat its first draws.
    """

    def __init__(self, seed: int | None, device: torch.device) -> None:
        self._generators = [torch.default_generator]
        if device.type == "cuda":
            self._generators.append(torch.cuda.default_generators[device.index or 0])
        self._key = None
        if seed is not None:
            digest = hashlib.sha256(str(_checks.integer("seed", seed)).encode()).digest()
            self._key = int.from_bytes(digest[:8])

    def __enter__(self) -> "RandomStream":
        self._start = [generator.get_state() for generator in self._generators]
        self.begin_step(-1)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._key is not None:
            self.rewind()

    def begin_step(self, t: int) -> None:
        if self._key is not None:
            for generator in self._generators:
                # An odd stride keeps apart the low 32 bits, which alone seed the CPU generator.
                generator.manual_seed((self._key + t * 0x9E3779B97F4A7C15) % 2**64)

    def rewind(self) -> None:
        for generator, state in zip(self._generators, self._start, strict=True):
            generator.set_state(state)


def _one_placement(tensors: Sequence[Tensor]) -> tuple[torch.dtype, torch.device]:
    """The dtype and the device that a module's tensors share."""
    dtype, device = tensors[0].dtype, tensors[0].device
    for tensor in tensors:
        _checks.full_precision("The module", tensor.dtype)
        if tensor.dtype != dtype or tensor.device != device:
            raise ValueError(
                f"The module mixes {dtype} on {device} with {tensor.dtype} on {tensor.device}. "
                "Move all of it with .to(device, dtype)."
            )
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        raise TypeError(
            "Autocast would compute log-weights in half precision. Call the filter outside it, "
            "and use autocast inside your own networks only."
        )
    return dtype, device
