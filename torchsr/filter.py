"""The particle filter."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as checkpointed

from torchsr._core import _checks, _data, _runtime
from torchsr._core._weights import moments, normalize
from torchsr._eager._ledger import Ledger
from torchsr._step import _faults
from torchsr._step._laws import Laws, Proposal, StrictLaws
from torchsr._step._propagation import Propagation
from torchsr.model import StateSpaceModel
from torchsr.resampling import Resampled, Resampler, SystematicResampler
from torchsr.resampling._base import merge, without_resampling
from torchsr.results import FilterResult, FilterState, Forecast

__all__ = ["ParticleFilter"]

# A step's particles, with their mean and variance.
_Outcome = tuple[Resampled, tuple[Tensor, Tensor]]


class ParticleFilter(nn.Module):
    """Sequential Monte Carlo for a batch of independent series.

    The module sets the dtype and the device, and data is converted to match.

    Args:
        model: a `StateSpaceModel`.
        num_particles: N.
        resampler: a resampling layer; `SystematicResampler()` by default.
        proposal: a module or function `(prior, x, y, step) -> Distribution`, where `prior` is
            what the model's `transition(x, step)` returned. At t = 0 it is what `initial`
            returned, and `x` is None. The default is the prior itself.
        on_collapse: when no candidate of a series is possible, "raise" a `FilterCollapse`, or
            "continue" with a log-likelihood of -inf for that series.
        checkpoint: recompute each step's candidates in the backward pass instead of storing
            them, so that training memory grows as T·N and not T·N·k.
    """

    _laws: type[Laws] = Laws
    _compiled: Callable[..., _Outcome] | None = None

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
        self._check_size(())

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"

    def forward(
        self,
        y: Any,
        inputs: Any = None,
        state: FilterState | None = None,
        seed: int | None = None,
        history: bool = False,
        progress: bool = False,
        *,
        expect: Callable[[Tensor], Tensor] | None = None,
    ) -> FilterResult:
        """Filter whole series.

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
        """
        dtype, device = _runtime.placement(self)
        y = _data.observations(y, dtype, device)
        batch = y.shape[:-2]
        inputs = _data.inputs(inputs, batch, y.shape[-2], dtype, device)
        self._check_size(batch)
        if state is not None:
            self._check_state(state, batch, dtype, device)
        stream = _runtime.RandomStream(seed, device)

        def run(kind: type[Laws], ledger: Ledger, progress: bool) -> FilterResult:
            self._loop(
                kind(self.model, dtype, device, len(batch)),
                y,
                inputs,
                state,
                stream,
                ledger,
                progress,
            )
            return ledger.result(state, inputs)

        with stream:
            try:
                result = run(self._laws, Ledger(history, expect), progress)
                start = 0 if state is None else state.t + 1
                may_collapse = self.on_collapse == "continue"
                _faults.check_run(
                    result.log_likelihood_increments, result.mean, start, may_collapse
                )
            except (ValueError, RuntimeError, IndexError):
                stream.rewind()
                _faults.look_for_cause(lambda: run(StrictLaws, Ledger(False, None), False))
                raise
        return result

    def step(
        self,
        y_t: Any,
        state: FilterState | None = None,
        inputs: Any = None,
        *,
        seed: int | None = None,
    ) -> FilterState:
        """Take in one observation `[*batch, Dy]`, with its `inputs` `[*batch, Du]`."""
        device = next(self.buffers()).device
        inputs = None if inputs is None else _data.one_step("inputs", inputs, device)
        return self(_data.one_step("y", y_t, device), inputs, state, seed).state

    def forecast(
        self, state: FilterState, num_steps: int, inputs: Any = None, *, seed: int | None = None
    ) -> Forecast:
        """Simulate the `num_steps` after `state`, with their `inputs` `[*batch, num_steps, Du]`."""
        _checks.integer("num_steps", num_steps, minimum=1)
        _checks.instance("state", state, FilterState)
        dtype, device = _runtime.placement(self)
        batch = state.log_weights.shape[1:]
        self._check_state(state, batch, dtype, device)
        inputs = _data.inputs(inputs, batch, num_steps, dtype, device)
        laws = StrictLaws(self.model, dtype, device, len(batch))
        with _runtime.RandomStream(seed, device) as stream:
            stream.begin_step(state.t + 1)
            paths = laws.roll_out(state.particles, state.t + 1, num_steps, inputs)
        return Forecast(*paths, state.log_weights)

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile the body of the time loop, with the arguments of `torch.compile`."""
        self._compiled = torch.compile(type(self)._body, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    def _loop(
        self,
        laws: Laws,
        y: Tensor,
        inputs: Tensor | None,
        state: FilterState | None,
        stream: _runtime.RandomStream,
        ledger: Ledger,
        progress: bool,
    ) -> None:
        if state is None:
            # The first step's parents are placeholders with no coordinates.
            start, particles = 0, y.new_empty((self.num_particles, *y.shape[:-2], 0))
            log_weights = y.new_full(particles.shape[:-1], -math.log(self.num_particles))
        else:
            start, particles, log_weights = state.t + 1, state.particles, state.log_weights
        for index, gaps in enumerate(_with_bar(_data.gaps(y), progress)):
            stream.begin_step(start + index)
            step = laws.step(start + index, inputs, index)
            propagate = Propagation(
                laws, self.proposal, self.resampler, step, y[..., index, :], gaps
            )
            arguments = particles, log_weights, propagate
            if self.checkpoint and torch.is_grad_enabled():
                out, summary = checkpointed(self._advance, *arguments, use_reentrant=False)
            else:
                out, summary = self._advance(*arguments)
            ledger.add(out, *summary)
            particles, log_weights = out.particles, out.log_weights

    def _advance(self, particles: Tensor, log_weights: Tensor, propagate: Propagation) -> _Outcome:
        # Validation is switched off here, because checkpointing calls this again in `backward`.
        with _runtime.unvalidated:
            if self._compiled and propagate.step.t and type(propagate.laws) is self._laws:
                return self._compiled(self, particles, log_weights, propagate)
            return self._body(particles, log_weights, propagate)

    def _body(self, particles: Tensor, log_weights: Tensor, propagate: Propagation) -> _Outcome:
        """One step. Series with nothing observed move by their transition, unresampled."""
        if not propagate.gaps.everything:
            out = self._update(particles, log_weights, propagate)
        if propagate.gaps.series:
            moved = without_resampling(particles, log_weights, propagate.unobserved())
            # The weights' rounding error is no evidence: make the increment exactly 0.
            rounding = normalize(log_weights.detach()).log_total
            moved = moved._replace(log_likelihood=moved.log_likelihood - rounding)
            out = (
                moved if propagate.gaps.everything else merge(propagate.empty_series(), moved, out)
            )
        return out, moments(out.particles, out.log_weights)

    def _update(self, particles: Tensor, log_weights: Tensor, propagate: Propagation) -> Resampled:
        return self.resampler(particles, log_weights, propagate)

    def _check_size(self, batch: tuple[int, ...]) -> None:
        if isinstance(self.resampler, Resampler):
            self.resampler._check_size((self.num_particles, *batch))

    def _check_state(
        self, state: FilterState, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device
    ) -> None:
        _checks.instance("state", state, FilterState)
        shape = (self.num_particles, *batch)
        _checks.resumable(state.particles, state.log_weights, shape, (dtype, device))


def _with_bar(steps: list[_data.Gaps], progress: bool) -> Iterable[_data.Gaps]:
    if not progress:
        return steps
    from tqdm.auto import tqdm

    return tqdm(steps, desc="Filtering", unit="step")
