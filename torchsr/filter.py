"""The particle filters."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsr import _outcomes, _own_times, _sampling
from torchsr._core import _checks, _data, _derivatives, _runtime, _states, _torch_internals
from torchsr._eager import _engine as _eager
from torchsr._eager import _look_ahead
from torchsr._particle_method import ParticleMethod
from torchsr._step._context import Proposal
from torchsr._step._laws import Laws
from torchsr._step._look_ahead import LookAhead
from torchsr._step._single_step import StepTask
from torchsr._step._task import Outcome, Task
from torchsr.model import StateSpaceModel
from torchsr.results import FilterResult, FilterState, Forecast

__all__ = ["AuxiliaryParticleFilter", "ParticleFilter"]


class ParticleFilter(ParticleMethod):
    """Sequential Monte Carlo for a batch of independent series.

    The module sets the dtype and the device, and data is converted to match.

    Args:
        model: a `StateSpaceModel`.
        num_particles: N.
        resampler: a resampling layer; `SystematicResampler()` by default.
        proposal: a module or function `(prior, x, y, step) -> Distribution`, where `prior` is
            what the model's `transition(x, step)` returned. At t = 0 it is what `initial`
            returned, and `x` is None. For a named state it returns a dict of laws, for some of
            the entries. The default is the prior itself.
        on_collapse: when no candidate of a series is possible, "raise" a `FilterCollapse`, or
            "continue" with a log-likelihood of -inf for that series.
        checkpoint: recompute each step in the backward pass, and store only its N particles.
            That spares a network's activations, and the N·k candidates of SR with equal weights
            or "pathwise". With `reweight` and "score", memory grows as T·N even without it.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampler: nn.Module | None = None,
        proposal: Proposal | None = None,
        on_collapse: str = "raise",
        *,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(model, num_particles, resampler, proposal, on_collapse, checkpoint)

    def forward(
        self,
        y: Any,
        inputs: Any = None,
        state: FilterState | None = None,
        seed: int | None = None,
        history: bool = False,
        progress: bool = False,
        *,
        expect: Callable[[Any], Tensor] | None = None,
        lengths: Any = None,
    ) -> FilterResult:
        """Filter whole series, and return a `FilterResult`.

        Args:
            y: observations `[*batch, T, Dy]`, or `[T]` for one scalar series. NaN means missing.
            inputs: `[*batch, T, Du]`, which the model reads as `step.inputs`.
            state: where to resume from.
            seed: makes the run repeatable, and leaves the global random state as it was. A run
                resumed with the same seed equals the unbroken one.
            history: keep each step's particles, weights and ancestors.
            progress: show a progress bar.
            expect: a function from particles `[N, *batch, Dx]` to `[N, *batch, ...]`, whose
                weighted mean at each step becomes `result.expectation`.
            lengths: `[*batch]`, how many steps each series has. Later rows of `y` and `inputs`
                may hold anything. A forecast or a resumed run starts from each series' own end.
        """
        if _torch_internals.transformed():
            _derivatives.refuse_to_map(self, y, inputs, state)
        task = self._task(Task, _runtime.placement(self), y, inputs, state, seed, lengths)
        task.history, task.expect, task.progress = history, expect, progress
        if state is None or state._behind is None:
            return _outcomes.result(task, self._watched_run(task))
        run = _own_times.outcome(task, state._behind, self._watched_run)
        return _outcomes.result(task, run, state._behind)

    def step(
        self,
        y_t: Any,
        state: FilterState | None = None,
        inputs: Any = None,
        *,
        seed: int | None = None,
    ) -> FilterState:
        """Take in one observation `y_t` `[*batch, Dy]`, and return the next `FilterState`.

        `state` is the last one, or None at the start. `inputs` is `[*batch, Du]`, and `seed` is as
        in `forward`.
        """
        placement = _runtime.placement(self)
        y = _data.one_step("y", y_t, placement[1])
        inputs = None if inputs is None else _data.one_step("inputs", inputs, placement[1])
        if not self._may_skip_forward() or getattr(state, "_behind", None) is not None:
            return self(y, inputs, state, seed).state
        task = self._task(StepTask, placement, y, inputs, state, seed)
        return _outcomes.state(task, self._watched_run(task))

    def predict(self, result: FilterResult, *, seed: int | None = None) -> Forecast:
        """A `Forecast` of each step of a run, given only the observations before that step.

        `result` must have a history. Its `residuals` show whether the model is any good. It has no
        gradient, and `seed` is as in `forward`.
        """
        _checks.instance("result", result, FilterResult)
        if (history := result.history) is None:
            raise ValueError("Predicting needs every step's particles. Filter with history=True.")
        placement, last = _runtime.placement(self), history.log_weights[..., -1]
        _checks.resumable(_states.first(history.particles)[..., -1, :], last, last.shape, placement)
        laws = Laws(self.model, *placement, last.dim() - 1)
        return _sampling.predictions(self._for_sampling(self._predictions), laws, result, seed)

    def _may_skip_forward(self) -> bool:
        """Whether no subclass, hook or transform would notice."""
        if torch.compiler.is_compiling() or _torch_internals.transformed():
            return False
        return type(self).forward is _FORWARD and _torch_internals.is_called_plainly(self)


_FORWARD = ParticleFilter.forward


class AuxiliaryParticleFilter(ParticleFilter):
    """A particle filter that picks parents by how well they foresee y (Pitt and Shephard, 1999).

    The look-ahead is divided out of the children's weights, so the likelihood estimate is
    unbiased whenever the resampler's is. Shapes and the other arguments: `ParticleFilter`.

    Args:
        look_ahead: a module or function `(x, y, step) -> [N, *batch]`, an approximation of
            log p(y | x) for the previous states `x`. It must be finite wherever that is. The
            default is the observation's density at the transition's mean, mixed with a
            constant: that density alone is too narrow, and would rule out good parents.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampler: nn.Module | None = None,
        proposal: Proposal | None = None,
        on_collapse: str = "raise",
        *,
        look_ahead: LookAhead | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(
            model, num_particles, resampler, proposal, on_collapse, checkpoint=checkpoint
        )
        _checks.function("look_ahead", look_ahead)
        self.look_ahead = look_ahead

    def _run_compiled(self, task: Task) -> Outcome:
        task.look_ahead = self.look_ahead
        return self._compiler.looking_ahead(task, self._run)

    def _eager_engine(self) -> _eager.EagerEngine:
        look_ahead = self.look_ahead
        if self.checkpoint and isinstance(look_ahead, nn.Module):
            look_ahead = _runtime.snapshot(look_ahead)
        update = functools.partial(_look_ahead.update, look_ahead)
        return _eager.EagerEngine(update, self.checkpoint, self._fused)
