"""A replacement for `pyro.infer.SMCFilter`."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import pyro
import pyro.distributions
import torch
from pyro import poutine
from pyro.infer.smcfilter import SMCFailed
from pyro.nn import PyroModule, pyro_method
from torch import Tensor, nn

from torchsr._core import _checks, _runtime
from torchsr._step import _faults
from torchsr.pyro._sites import Recording, Weighing
from torchsr.pyro._state import State
from torchsr.resampling import ResampleMove, Resampler, SystematicResampler, TransportResampler
from torchsr.resampling._transport import refuse_to_blend

Fields = dict[Hashable, Tensor]


class SMCFilter:
    """Pyro's `SMCFilter` with a choice of resampler, a marginal likelihood and gradients.

    The model and the guide have the methods `init(state, ...)` and `step(state, ...)`. Each runs
    once a step, on all of that step's candidates: the first axis of the state's tensors is N
    between steps, and may be longer within one.

    Args:
        model: reads and writes `state`.
        guide: reads `state` and proposes some of the latent sites. None proposes none.
        num_particles: N.
        max_plate_nesting: the most `pyro.plate`s that are nested in the model.
        ess_threshold: that of the default resampler, `SystematicResampler`.
        resampler: any layer that propagates once a step.

    Attributes:
        state: a dict of tensors `[N, ...]`, whose `_log_weights` `[N]` are normalised.
        t: the index of the last step, which is 0 for `init`.
        log_likelihood: a differentiable scalar, of all observations so far.
        ess, distinct: scalars for the last step, as in `FilterState`.
    """

    ess: Tensor
    distinct: Tensor
    log_likelihood: Tensor

    def __init__(
        self,
        model: Any,
        guide: Any,
        num_particles: int,
        max_plate_nesting: int,
        ess_threshold: float = 0.5,
        resampler: nn.Module | None = None,
    ) -> None:
        self.model, self.guide, self.ess_threshold = model, guide, ess_threshold
        self.num_particles = _checks.integer("num_particles", num_particles, minimum=1)
        self.max_plate_nesting = _checks.integer("max_plate_nesting", max_plate_nesting, minimum=0)
        self.resampler = SystematicResampler(ess_threshold) if resampler is None else resampler
        _checks.instance("resampler", self.resampler, nn.Module)
        if ess_threshold not in (0.5, getattr(self.resampler, "ess_threshold", None)):
            warnings.warn("ess_threshold is ignored: set it on the resampler.", stacklevel=2)
        if isinstance(resampler, ResampleMove) and resampler.k:
            raise _second_propagation(resampler)
        if isinstance(resampler, Resampler):
            resampler._check_size((self.num_particles,))
        self.state = State(self.num_particles)
        self.t = -1
        self._plates: dict[int, Any] = {}

    def init(self, *args: Any, **kwargs: Any) -> None:
        """Start afresh with `guide.init` and `model.init`, which get these arguments."""
        # What the user put into a new filter's state stays, as it does in Pyro.
        fields = dict(self.state) if self.t < 0 else {}
        given = [*fields.values(), *args, *kwargs.values()]
        if isinstance(self.model, nn.Module):
            given += [*self.model.parameters(), *self.model.buffers()]
        device = next((item.device for item in given if isinstance(item, Tensor)), None)
        # The model's dtype is not known until it has run.
        equal = torch.zeros(self.num_particles, dtype=torch.float64, device=device).log_softmax(0)
        self._advance("init", 0, fields, equal, args, kwargs)

    def step(self, *args: Any, **kwargs: Any) -> None:
        """Take one step with `guide.step` and `model.step`, which get these arguments.

        Raises `SMCFailed` if no candidate is possible. After any error the state is as before.
        """
        if self.t < 0:
            raise RuntimeError("Call `init` before `step`.")
        self._advance("step", self.t + 1, dict(self.state), self.state._log_weights, args, kwargs)

    def get_empirical(self) -> dict[Hashable, pyro.distributions.Empirical]:
        """The weighted particles of each of the state's fields."""
        weights = self.state._log_weights
        return {key: pyro.distributions.Empirical(x, weights) for key, x in self.state.items()}

    def _advance(
        self, method: str, t: int, fields: Fields, log_weights: Tensor, args: Any, kwargs: Any
    ) -> None:
        self.state._check()
        before, size = dict(self.state), self.num_particles
        blends = isinstance(self.resampler, TransportResampler)
        numbers: list[Tensor] = []
        dtypes: list[torch.dtype] = []

        # The layer handles row numbers in the particles' place, so all fields stay aligned.
        def propagate(parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
            if numbers:
                raise _second_propagation(self.resampler)
            count = copies * len(parents)
            parents = parents.repeat(copies, 1) if copies > 1 else parents
            self.state._replace(
                _unpack(parents, fields) if blends else _rows(fields, parents), count
            )
            log_increments = self._weigh(method, t, args, kwargs)
            if log_increments is None:
                log_increments = log_weights.new_zeros(())
            else:
                dtypes.append(log_increments.dtype)
            numbers.append(torch.arange(count, device=log_weights.device).view(copies, -1, 1))
            return numbers[0], log_increments.expand(count).reshape(copies, -1)

        try:
            out = self.resampler(self._parents(fields, log_weights, blends), log_weights, propagate)
            if not out.log_likelihood.item() > -math.inf:
                raise SMCFailed(f"Failed to find feasible hypothesis at step {t}.")
        except BaseException:
            self.state._replace(before, size)
            raise
        if out.particles.data_ptr() != numbers[0].data_ptr() or self.state._num_particles != size:
            self.state._replace(_rows(self.state, out.particles), size)
        dtypes += [value.dtype for value in self.state.values()] + [log_weights.dtype] * (t > 0)
        dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self._exact_total: Tensor = out.log_likelihood.double() + (self._exact_total if t else 0)
        self.state._log_weights = out.log_weights.to(dtype)
        self.t, self.log_likelihood = t, self._exact_total.to(dtype)
        self.ess, self.distinct = out.ess.to(dtype), out.distinct

    def _parents(self, fields: Fields, log_weights: Tensor, blends: bool) -> Tensor:
        """What the layer sees: row numbers, or the values themselves if it blends them."""
        size = self.num_particles
        if not fields:
            return log_weights.new_empty((size, 0))
        if not blends:
            return torch.arange(size, device=log_weights.device).unsqueeze(1)
        for value in fields.values():
            refuse_to_blend(self.resampler, not value.is_floating_point())
        return torch.cat([x.reshape(size, -1) for x in fields.values()], 1).to(log_weights.dtype)

    def _weigh(self, method: str, t: int, args: Any, kwargs: Any) -> Tensor | None:
        """Run the guide and the model on the candidates in `state`."""
        state, guided = self.state, Recording()
        parents = dict(state)
        # Parameters stay visible, so that SVI finds them.
        with poutine.block(expose_types=["param"]), _runtime.unvalidated:
            plate = self._plate(state._num_particles)
            if self.guide is not None:
                state._locked = True
                try:
                    with guided, plate:
                        _call(self.guide, method, state, args, kwargs)
                finally:
                    state._locked = False
            weighing = Weighing(guided.sites, method, t, self.max_plate_nesting, self.resampler)
            with weighing, plate:
                _call(self.model, method, state, args, kwargs)
        state._check()
        for key, value in state.items():
            # NaN that was there from the start is a placeholder of the model's own.
            old = parents.get(key, value)
            if value is not old and _has_nan(value) and not _has_nan(old):
                _faults.check_draws(f"The model's `{method}`, in state[{key!r}],", t, value)
        return weighing.log_increments(parents.values())

    def _plate(self, size: int) -> Any:
        if size not in self._plates:
            self._plates[size] = pyro.plate("particles", size, dim=-1 - self.max_plate_nesting)
        return self._plates[size]


def _call(owner: Any, method: str, state: State, args: Any, kwargs: Any) -> None:
    def run(owner: Any) -> None:
        getattr(owner, method)(state, *args, **kwargs)

    # A PyroModule reports its parameters only from within its own context.
    (pyro_method(run) if isinstance(owner, PyroModule) else run)(owner)


def _has_nan(value: Tensor) -> bool:
    return value.is_floating_point() and value.numel() > 0 and math.isnan(value.max().item())


def _rows(fields: Fields, numbers: Tensor) -> Fields:
    return {key: value.index_select(0, numbers[:, 0]) for key, value in fields.items()}


def _unpack(packed: Tensor, like: Fields) -> Fields:
    sizes = [value[0].numel() for value in like.values()]
    parts = zip(like.items(), packed.split(sizes, 1), strict=False)
    return {key: part.reshape(-1, *x.shape[1:]).to(x.dtype, copy=True) for (key, x), part in parts}


def _second_propagation(resampler: nn.Module) -> ValueError:
    return ValueError(
        f"{type(resampler).__name__} needs a second propagation in each step, but a Pyro model's "
        "`step` can run only once. Use SemiIndependentResampler, or torchsr.ParticleFilter."
    )
