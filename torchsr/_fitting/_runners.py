"""The filters that a fit runs in place of the user's: compiled, unbiased and unchecked."""

import copy
from typing import Any

from torch import Tensor, nn

from torchsr import _outcomes, resampling
from torchsr._core import _runtime
from torchsr._eager._checkpoint import postponed
from torchsr._step._task import Outcome, Task
from torchsr.filter import ParticleFilter
from torchsr.results import FilterResult
from torchsr.twisted import TwistedSMC

# The best of the discounts that Tan, Hooker and Ionides (2024) tried.
_DISCOUNT = 0.97
_CLASSICAL = (
    *(resampling.MultinomialResampler, resampling.SystematicResampler),
    *(resampling.StratifiedResampler, resampling.ResidualResampler),
)


class NotCompiled(Exception):
    """A filter could not be compiled. The message is the reason."""


class Runner(ParticleFilter):
    """A filter that compiles wherever it can, and neither checks its results nor warns.

    A search meets invalid points and useless gradients all the time, and judges them itself.

    Attributes:
        insists: raise `NotCompiled` rather than run eagerly.
    """

    insists = True
    _kept: Any = None

    def _watched_run(self, task: Task) -> Outcome:
        from torchsr._compiled._engine import CompiledEngine, KeptPrograms, Unsupported
        from torchsr._compiled._requirements import require_tools

        engine: Any
        try:
            if not task.y.is_cpu:
                raise Unsupported("it is not on the CPU")
            require_tools()
            self._kept = self._kept or KeptPrograms()
            engine = CompiledEngine(task, self._kept, postponed)
        except (Unsupported, Exception) as reason:
            if self.insists:
                raise NotCompiled(str(reason)) from None
            engine = self._eager_engine()
        return engine.run(task)


class TwistedRunner(TwistedSMC):
    """As `Runner`, for a `TwistedSMC`. Only the sum of its result's increments has a meaning."""

    def __init__(self, given: TwistedSMC, layer: nn.Module) -> None:
        from torchsr._compiled._compiler import Compiler

        arguments = given.model, given.num_particles, layer, given.proposal, given.twist
        super().__init__(*arguments, checkpoint=given.checkpoint)
        self._compiler = Compiler(False, "The twisted run of this fit")

    def forward(self, y: Tensor, inputs: Any, seed: int, lengths: Any) -> FilterResult:  # type: ignore[override]
        task = self._task(Task, _runtime.placement(self), y, inputs, None, seed, lengths)
        return _outcomes.result(task, self._twisted_run(task)[0])

    def _watched_run(self, task: Task) -> Outcome:
        return self._unchecked_run(task)


def unbiased_layer(given: nn.Module) -> nn.Module:
    """A layer like the user's whose likelihood is unbiased, and whose gradient is discounted."""
    layer: Any = copy.copy(given)
    if type(layer) in (resampling.SemiIndependentResampler, resampling.IndependentResampler):
        if not layer.unbiased:
            layer.reweight = True
            layer.ess_threshold = layer.ess_threshold if layer._draws_in_rounds else 1.0
    elif type(layer) not in _CLASSICAL:
        layer = resampling.SystematicResampler()
    layer.gradient = _DISCOUNT
    return layer
