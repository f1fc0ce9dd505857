"""Sequential Monte Carlo whose particles are guided by the observations still to come."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsr import _outcomes
from torchsr._core import (
    _checks,
    _derivatives,
    _frames,
    _lengths,
    _runtime,
    _seeds,
    _states,
    _torch_internals,
    _values,
    _weights,
)
from torchsr._core._records import Record, registered
from torchsr._core._states import Layout
from torchsr._eager import _checkpoint
from torchsr._particle_method import ParticleMethod
from torchsr._step._context import Proposal
from torchsr._step._look_ahead import without_tilts
from torchsr._step._task import Outcome, Task
from torchsr._step._twisting import OwnTwisting, Twist, step_for
from torchsr._twisting import _approximation, _learning, _lineage, _trials
from torchsr.model import StateSpaceModel
from torchsr.resampling._indices import draw_multinomial
from torchsr.results import FilterState

__all__ = ["TwistedResult", "TwistedSMC"]


@registered
@dataclass(frozen=True, eq=False)
class TwistedResult(Record):
    """A run of `TwistedSMC` over T steps. Its moments are the smoother's, and not the filter's.

    Past the end that `lengths` gave a series, its draws are 0, and all else repeats its last step.

    Attributes:
        log_likelihood: `[*batch]`.
        ess, distinct, draws: `[*batch, T]`, as in `FilterState`.
        state: the last step, as an ordinary `FilterState`, from which to forecast or to filter on.
        is_twisted: `[*batch]`, false for a series whose twist failed, and was not used.
    """

    log_likelihood: Tensor
    ess: Tensor
    distinct: Tensor
    draws: Tensor
    state: FilterState
    is_twisted: Tensor
    # Each step's "particles", "log_weights" and "ancestors", as in a `History`.
    _kept: dict[str, Any] | None = dataclasses.field(default=None, repr=False)
    _lengths: Tensor | None = dataclasses.field(default=None, repr=False)

    @property
    def mean(self) -> Any:
        """`[*batch, T, Dx]` given all of y, or a dict of such. None with `history=False`."""
        return self._kept and self._moments["mean"]

    @property
    def variance(self) -> Any:
        """As `mean`."""
        return self._kept and self._moments["variance"]

    def paths(self, num_paths: int, *, seed: int | None = None) -> Any:
        """Draw equally weighted paths `[num_paths, *batch, T, Dx]`, or a dict of such.

        They are the ancestors of the last particles, so where the run resampled often, they merge
        as they go back. `seed` makes the draw repeatable.
        """
        _checks.integer("num_paths", num_paths, minimum=1)
        if self._kept is None:
            raise ValueError("Paths need every step's particles. Leave out history=False.")
        with _seeds.RandomStream(seed, self.ess.device):
            ends = draw_multinomial(self.state.log_weights.detach().exp(), num_paths)
        lines = _lineage.lines(self._kept["ancestors"]).take_along_dim(ends.unsqueeze(-1), 0)
        return _states.each(
            lambda x: x.detach().take_along_dim(lines.unsqueeze(-1), 0), self._kept["particles"]
        )

    @functools.cached_property
    def _moments(self) -> dict[str, Any]:
        """Computed on first use, since they can take longer than the compiled run itself."""
        assert self._kept is not None
        particles, log_weights = self._kept["particles"], self._kept["log_weights"]
        # Whoever asks first, a later caller may want the gradient.
        with torch.inference_mode(False), torch.enable_grad():
            log_weights = _lineage.smoothed_log_weights(log_weights, self._kept["ancestors"])
            moments = _weights.moments(_states.pack(particles), log_weights, self.state._angles)
            mean, variance = (Layout.of(particles).split(m.to(self.ess.dtype)) for m in moments)
        return {"mean": mean, "variance": variance}


class TwistedSMC(ParticleMethod):
    """Sequential Monte Carlo that reads each whole series first, and draws with it in view.

    A twist ψ_t(x) is a guess at the density of the observations after step t, given the state x.
    Particles are weighed by it, so those that will do well are the ones kept (Guarniero, Johansen
    and Lee, 2017; Heng and colleagues, 2020). The likelihood estimate is unbiased whenever the
    resampler's is, and a good twist makes its variance far smaller than a filter's.

    Trial runs compare the twist with none. A series whose twist does harm is run without it, with
    a warning. A twist of your own is not tried while it is being trained. The log-likelihood's
    gradient trains it, by contrastive twist learning (Zhao and colleagues, 2024).

    Shapes and the other arguments: `ParticleFilter`.

    Args:
        proposal: as for a filter. By default it is the fitted twist's own, or under a twist of
            yours the prior.
        twist: a module or function `(x, step) -> [..., *batch]`, which gives log ψ. It must be
            finite wherever the later observations are possible. By default a Gaussian twist is
            fitted to each series, which needs `initial` and `transition` to be Gaussian.
    """

    _audit: _trials.Audit | None = None

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        resampler: nn.Module | None = None,
        proposal: Proposal | None = None,
        twist: Twist | None = None,
        *,
        on_collapse: str = "raise",
        checkpoint: bool = False,
    ) -> None:
        super().__init__(model, num_particles, resampler, proposal, on_collapse, checkpoint)
        _checks.function("twist", twist)
        self.twist = twist

    def forward(
        self,
        y: Any,
        inputs: Any = None,
        seed: int | None = None,
        *,
        lengths: Any = None,
        history: bool = True,
    ) -> TwistedResult:
        """Run over whole series, and return a `TwistedResult`.

        Args:
            y, inputs, seed, lengths: as for a filter.
            history: keep each step's particles, which the moments and the paths need. Without it,
                memory does not grow as T·N.
        """
        if _torch_internals.transformed():
            _derivatives.refuse_to_map(self, y, inputs)
        task = self._task(Task, _runtime.placement(self), y, inputs, None, seed, lengths)
        task.look_ahead = self.twist
        is_training = _learning.is_trainable(task)
        task.history = history or is_training
        # A twist that its trials switched off would get no gradient, and so could never improve.
        is_trusted = is_training or bool(self._audit and self._audit.is_over)
        run, failed = self._twisted_run(task, is_trusted)
        if is_training:
            term = _learning.training_term(task, run)
            run = run._replace(running=run.running + term.unsqueeze(-1))
        fallen = _values.read(failed & run.running[..., -1].isfinite())
        if self._audit:
            self._audit.runs += 1
            self._audit.failures += bool(fallen.any())
        elif fallen.any():
            _frames.warn(_fallback_warning(fallen, self.twist is None))
        kept = None
        if history and run.history is not None:
            particles, log_weights, ancestors, layout = run.history
            kept = {"particles": layout.unpack(particles), "log_weights": log_weights}
            kept["ancestors"] = ancestors
        state = _outcomes.state(task, run)
        return TwistedResult(
            state.log_likelihood,
            run.ess,
            run.distinct,
            run.draws,
            state,
            ~failed,
            kept,
            task.lengths,
        )

    def _twisted_run(self, task: Task, is_trusted: bool = False) -> tuple[Outcome, Tensor]:
        """The run, and the series `[*batch]` for which it was not twisted after all."""
        y, task.look_ahead = task.y, self.twist
        if self.twist is None:
            compiler = self._compiler if y.is_cpu else None
            task.table, failed, doubtful = _approximation.fitted(task, compiler)
            task.propagation = step_for(task.table)
        else:
            failed = doubtful = y.new_zeros(y.shape[:-2], dtype=torch.bool)
            lengths = failed.long() + y.shape[-2] if task.lengths is None else task.lengths
            has_future = ~_lengths.ended(lengths - 1, y.shape[-2])
            task.table, task.propagation = has_future.unsqueeze(-1).double(), OwnTwisting
        if not is_trusted:
            try:
                failed = failed | _trials.harmful(task, self._unchecked_run, doubtful)
            except _approximation.REFUSALS:
                # A fitted twist may have led astray. Any other fault comes up again in the run.
                failed = failed | (self.twist is None)
            if failed.any():
                task.table = task.table.masked_fill(_weights.with_axes(failed, 2), 0)
        return without_tilts(self._watched_run(task)), failed

    def _unchecked_run(self, task: Task) -> Outcome:
        def run(task: Task, engine: Any) -> Outcome:
            if engine is not None:
                return engine.run(task)
            # Or torch's samplers would raise at a state to which a bad twist has led.
            return self._eager_engine().run(dataclasses.replace(task, forgiving=True))

        if self._compiler is None or not task.y.is_cpu:
            return run(task, None)
        return self._compiler.outcome(task, run, _checkpoint.postponed)


def _fallback_warning(fallen: Any, is_fitted: bool) -> str:
    first = tuple(int(index[0]) for index in fallen.reshape(fallen.shape or 1).nonzero())
    which = f"{fallen.sum()} of {fallen.size} series, first for {first if first[1:] else first[0]}"
    advice = (
        "A Gaussian twist fails where the states have several modes: use a ParticleFilter with "
        'k="auto", or a twist= of your own.'
        if is_fitted
        else "A twist that is too sure of itself does harm: train it further, or flatten it."
    )
    return (
        f"The twist failed for {which if fallen.size > 1 else 'this series'}, so the run was "
        f"made without it. The result is valid, but as noisy as a filter's. {advice}"
    )
