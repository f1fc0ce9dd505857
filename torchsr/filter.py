"""The bootstrap or guided particle filter, and the auxiliary particle filter."""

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
    """A particle filter for a batch of independent time series.

    With the default arguments it is the bootstrap filter (Gordon et al., 1993). Call it on whole
    series, or pass one observation at a time to `step`. Its results are differentiable with respect
    to the parameters of the model and of the proposal.

    In the shapes below, N is the number of particles, T the number of time steps, and `*batch` any
    number of axes that count series. Dx, Dy and Du are the sizes of a state, an observation and an
    input. Data is converted to the module's dtype, and the run takes place on its device.

    Args:
        model: the `StateSpaceModel` to filter.
        num_particles: N, the number of particles for each series.
        resampler: the resampling scheme; `SystematicResampler()` by default.
        proposal: a module or function `(prior, x, y, step) -> Distribution` from which to draw new
            states, given the previous states `x` and the current observation `y`. `prior` is what
            the model's `transition(x, step)` returned; at t = 0 it is what `initial` returned, and
            `x` is None. If the state is a dict, return a dict of distributions for any of its
            entries. By default states are drawn from the prior.
        on_collapse: what to do when all particles of a series have zero weight: "raise" a
            `FilterCollapse`, or "continue" with a log-likelihood of -inf for that series.
        checkpoint: save memory in training, by storing only the N particles of each step and
            recomputing the rest in the backward pass. It helps with large networks, and with the
            N·k candidates of semi-independent resampling. With `reweight=True` and
            `gradient="score"`, those candidates are not stored in any case.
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
            inputs: known covariates or controls `[*batch, T, Du]`, which the model reads as
                `step.inputs`.
            state: the `FilterState` of an earlier run, to continue that run with the steps in `y`.
            seed: makes the run repeatable, and leaves the global random state as it was. A run that
                is resumed with the same seed gives the same results as an unbroken one.
            history: keep each step's particles, weights and ancestors, as `smooth` and `predict`
                need.
            progress: show a progress bar.
            expect: a function from particles `[N, *batch, Dx]` to `[N, *batch, ...]`, whose
                weighted mean at each step becomes `result.expectation`.
            lengths: integers `[*batch]`, the number of steps in each series, if some are shorter
                than T. Later rows of `y` and `inputs` are ignored. A forecast or a resumed run
                starts from each series' own end.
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
        """Filter one more observation, and return the new `FilterState`.

        Args:
            y_t: the observation, `[*batch, Dy]`. NaN means missing.
            state: what the previous call returned, or None for the first observation.
            inputs: this step's inputs, `[*batch, Du]`.
            seed: as in `forward`.
        """
        placement = _runtime.placement(self)
        y = _data.one_step("y", y_t, placement[1])
        inputs = None if inputs is None else _data.one_step("inputs", inputs, placement[1])
        if not self._may_skip_forward() or getattr(state, "_behind", None) is not None:
            return self(y, inputs, state, seed).state
        task = self._task(StepTask, placement, y, inputs, state, seed)
        return _outcomes.state(task, self._watched_run(task))

    def predict(self, result: FilterResult, *, seed: int | None = None) -> Forecast:
        """Make the one-step-ahead predictions of a finished run, as a `Forecast`.

        Each step's state and observation are drawn given only the observations before that step. To
        check the model, compare them with the data by `Forecast.residuals`. They have no gradient.

        Args:
            result: a run with `history=True`.
            seed: as in `forward`.
        """
        _checks.instance("result", result, FilterResult)
        if (history := result.history) is None:
            raise ValueError("Predicting needs every step's particles. Filter with history=True.")
        placement, last = _runtime.placement(self), history.log_weights[..., -1]
        _checks.resumable(_states.first(history.particles)[..., -1, :], last, last.shape, placement)
        laws = Laws(self.model, *placement, last.dim() - 1)
        return _sampling.predictions(self._for_sampling(self._predictions), laws, result, seed)

    def _may_skip_forward(self) -> bool:
        """Whether `step` may bypass `forward`: no subclass, hook or transform would notice."""
        if torch.compiler.is_compiling() or _torch_internals.transformed():
            return False
        return type(self).forward is _FORWARD and _torch_internals.is_called_plainly(self)


_FORWARD = ParticleFilter.forward


class AuxiliaryParticleFilter(ParticleFilter):
    """The auxiliary particle filter (Pitt and Shephard, 1999).

    Before resampling, each particle's weight is multiplied by a look-ahead: an estimate of how well
    it predicts the next observation. That factor is divided out of its children's weights, so the
    likelihood estimate is unbiased whenever the resampler's is. Shapes and the other arguments are
    those of `ParticleFilter`.

    Args:
        look_ahead: a module or function `(x, y, step) -> [N, *batch]` that approximates log p(y |
            x), where `x` holds the previous states. It must be finite wherever the true value is.
            The default is the observation's density at the transition's mean, mixed with a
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
