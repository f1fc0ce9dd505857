"""The base class of the particle filters and `TwistedSMC`."""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchsr import _outcomes, _own_times, _sampling
from torchsr._core import _checks, _data, _runtime, _states
from torchsr._eager import _checkpoint
from torchsr._eager import _engine as _eager
from torchsr._gradient_checks import _backward
from torchsr._step._context import Proposal
from torchsr._step._laws import Laws
from torchsr._step._task import Outcome, Task
from torchsr.model import StateSpaceModel
from torchsr.resampling import Resampler, SystematicResampler
from torchsr.results import FilterState, Forecast

_children = operator.itemgetter("model", "resampler")


class ParticleMethod(nn.Module):
    """Checks a call's arguments, makes a `Task` of them, and runs it on one of the engines."""

    # Whether invalid parameters give a series -inf instead of an error. `ParticleHMM` sets it.
    _forgiving = False
    # Set by `compile`: a `Compiler` for each use, or else a step made by `torch.compile`.
    _compiler: Any = None
    _forecasts: Any = None
    _predictions: Any = None
    _fused: Callable[..., Any] | None = None

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampler: nn.Module | None,
        proposal: Proposal | None,
        on_collapse: str,
        checkpoint: bool,
    ) -> None:
        super().__init__()
        _checks.instance("model", model, StateSpaceModel)
        self.model = model
        self.num_particles = _checks.integer("num_particles", num_particles, minimum=1)
        self.resampler = SystematicResampler() if resampler is None else resampler
        _checks.instance("resampler", self.resampler, nn.Module)
        _checks.function("proposal", proposal)
        self.proposal = proposal
        self.on_collapse = _checks.choice("on_collapse", on_collapse, ("raise", "continue"))
        self.checkpoint = checkpoint
        _check_size(self.resampler, (self.num_particles,))

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"

    def forecast(
        self, state: FilterState, num_steps: int, inputs: Any = None, *, seed: int | None = None
    ) -> Forecast:
        """Simulate future states and observations from each particle, and return a `Forecast`.

        Args:
            state: the `FilterState` to start from, such as `result.state`.
            num_steps: how many steps to simulate.
            inputs: the inputs of those future steps, `[*batch, num_steps, Du]`.
            seed: makes the draws repeatable, and leaves the global random state as it was.
        """
        _checks.integer("num_steps", num_steps, minimum=1)
        _checks.instance("state", state, FilterState)
        dtype, device = _runtime.placement(self)
        batch = state.log_weights.shape[1:]
        _check_state(state, (self.num_particles, *batch), (dtype, device))
        inputs = _data.inputs(inputs, batch, num_steps, dtype, device)
        # Without a last observation its width is unknown too, but one column broadcasts.
        last_y = (
            state.log_weights.new_full((*batch, 1), torch.nan) if state._y is None else state._y
        )

        def simulate(model: Any, start: int) -> Forecast:
            laws = Laws(model, dtype, device, len(batch))
            compiler = self._for_sampling(self._forecasts) if model is self.model else None
            paths = _sampling.paths(
                compiler, laws, state.particles, start, num_steps, inputs, last_y, seed
            )
            log_weights = paths.reweighed(state.log_weights)
            return Forecast(*paths[:2], log_weights, paths.angles, paths.y_angles)

        if state._behind is None:
            return simulate(self.model, state.t + 1)
        return _own_times.forecast(self.model, state.t + 1, state._behind, simulate)

    def compile(self, *args: Any, strict: bool = False, **kwargs: Any) -> None:
        """Compile the whole time loop, model included, to machine code for the CPU.

        The work is done at the next call. The filter is used as before and its results have the
        same distribution, though a given seed gives different draws. `backward`, `forecast` and
        `predict` are compiled too. Forward-mode derivatives and `torch.func` run eagerly. A filter
        that cannot be compiled also runs eagerly, and warns once with the reason.

        If you pass any of `torch.compile`'s arguments, or the filter is on another device, each
        step of the eager loop goes through `torch.compile` instead.

        Args:
            strict: raise a `RuntimeError`, instead of warning, if the filter cannot be compiled.
        """
        _checks.instance("strict", strict, bool)
        if not (args or kwargs):
            from torchsr._compiled._compiler import Compiler

            self._compiler, self._fused = Compiler(strict), None
            # Never strict: programs rely on a forecast's falling back to the eager engine.
            self._forecasts = Compiler(False, "This forecast")
            self._predictions = Compiler(strict, "This prediction")
        elif strict:
            raise TypeError("strict does not go with torch.compile's arguments: try fullgraph.")
        else:
            self._forecasts = self._predictions = None
            self._compiler, self._fused = None, torch.compile(_eager.advance, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_fused"}

    def _for_sampling(self, own: Any) -> Any:
        """The filter's `own` compiler, or else the one that `model.compile()` made, or None."""
        return own or self.model._methods_compiler

    def _task(
        self,
        kind: type[Task],
        placement: tuple[torch.dtype, torch.device],
        y: Any,
        inputs: Any,
        state: FilterState | None,
        seed: int | None,
        lengths: Any = None,
    ) -> Task:
        """Check a call's arguments, and collect them in a task of this `kind`."""
        dtype, device = placement
        # Reading `self.model` goes through a caught exception, which would slow a single step.
        is_stock = type(self).__module__.startswith("torchsr.")
        model, layer = _children(self._modules) if is_stock else (self.model, self.resampler)
        y, inputs, lengths, may_have_gaps = _data.for_a_filter(y, inputs, lengths, dtype, device)
        *batch, _, width = y.shape
        shape = (self.num_particles, *batch)
        is_large = isinstance(layer, Resampler) and layer._is_near_the_limit(shape)
        if is_large:
            _check_size(layer, shape)
        task = kind(
            laws=Laws(model, dtype, device, len(batch)),
            proposal=self.proposal,
            resampler=layer,
            num_particles=self.num_particles,
            y=y,
            inputs=inputs,
            seed=None if seed is None else _checks.integer("seed", seed),
            history=False,
            expect=None,
            progress=False,
            forgiving=self._forgiving,
            may_have_gaps=may_have_gaps,
            lengths=lengths,
        )
        if state is not None:
            _check_state(state, shape, placement)
            task.start, task.previous_y = state.t + 1, state._y
            if state._y is None:
                task.previous_y = y.new_full((*batch, width), torch.nan)
            task.particles, task.log_weights = state.particles, state.log_weights
            task.total = state.log_likelihood, state._remainder
        # Finding the state's width costs a call of the model, so only large runs do.
        if is_large:
            _check_size(layer, shape, task.state_width())
        return task

    def _eager_engine(self) -> _eager.EagerEngine:
        return _eager.EagerEngine(_eager.plain_update, self.checkpoint, self._fused)

    def _watched_run(self, task: Task) -> Any:
        """Run `task`, so that a later backward pass warns of wrong or NaN gradients."""
        run = self._run_on_some_engine(task)
        if torch.is_grad_enabled() and isinstance(run, Outcome):
            return _backward.watched(task, run)
        return run

    def _run_on_some_engine(self, task: Task) -> Any:
        """An `Outcome`, or for a `StepTask` perhaps a `StepOutcome`."""
        if self._compiler is not None and not torch.compiler.is_compiling():
            if task.y.is_cpu:
                return self._run_compiled(task)
            self._fused = self._fused or torch.compile(_eager.advance)
        return self._run(task)

    def _run_compiled(self, task: Task) -> Outcome:
        return self._compiler.outcome(task, self._run, _checkpoint.postponed)

    def _run(self, task: Task, engine: Any = None) -> Any:
        return _outcomes.checked(
            task, engine or self._eager_engine(), self.on_collapse == "continue"
        )


def _check_size(layer: nn.Module, shape: tuple[int, ...], width: int = 1) -> None:
    if isinstance(layer, Resampler):
        layer._check_size(shape, width)


def _check_state(state: FilterState, shape: tuple[int, ...], placement: tuple[Any, Any]) -> None:
    _checks.instance("state", state, FilterState)
    for entry in _states.entries(state.particles).values():
        _checks.resumable(entry, state.log_weights, shape, placement)
