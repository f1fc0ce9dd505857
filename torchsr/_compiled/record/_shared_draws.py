"""Detects draws that all particles share eagerly, but that a kernel would make anew for each."""

import math
from collections.abc import Iterable

from torch import Tensor

from torchsr._compiled.record._format import Ref
from torchsr._compiled.record._recorder import Recorder
from torchsr._compiled.reuse._recipe import found_in


def has_shared_draws(recorder: Recorder, results: Iterable[Tensor]) -> bool:
    """Whether the `results` depend on a draw that has no axis for the particles.

    One that nothing uses does no harm, as in `pyro.param("w", torch.randn(2))`.
    """
    needed = {recorder.ref(each).storage for each in results if recorder.is_traced(each)}
    for entry in reversed(recorder.entries):
        if needed.isdisjoint(ref.storage for ref in entry.results):
            continue
        if entry.is_random and math.prod(entry.results[0].shape) % recorder.dummies:
            return True
        needed.update(ref.storage for ref in found_in((entry.args, entry.kwargs), Ref))
    return False
