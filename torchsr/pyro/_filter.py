"""A replacement for `pyro.infer.SMCFilter`."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sized
from typing import Any

import pyro
import pyro.distributions
import pyro.infer
from pyro import poutine
from torch import Tensor, nn

from torchsr._core import _checks, _runtime
from torchsr._step import _faults
from torchsr.pyro import _one_step, _population
from torchsr.pyro._ledger import Ledger
from torchsr.pyro._population import Fields, Population
from torchsr.pyro._sites import Weighing
from torchsr.pyro._state import State
from torchsr.resampling import SystematicResampler
from torchsr.results import FilterResult

_PYRO_HOOKS = ("_update_weights", "_maybe_importance_resample", "_importance_resample")
# What `k="auto"` draws of each parent, until a step has shown how sharp the observations are.
_FIRST_COPIES = 8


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
        resampler: any layer that propagates once a step. `k="auto"` takes its k from the step
            before.

    Attributes:
        state: a dict of tensors `[N, ...]`, whose `_log_weights` `[N]` are normalised.
        t: the index of the last step, which is 0 for `init`.
        log_likelihood: a differentiable scalar, of all observations so far.
        ess, distinct, draws: scalars for the last step, as in `FilterState`.
    """

    ess: Tensor
    distinct: Tensor
    draws: Tensor
    log_likelihood: Tensor
    _copies = _FIRST_COPIES
    # What `compile` leaves.
    _runner: Any = None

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
        _population.check_layer(self.resampler, self.num_particles)
        for role, program in (("model", model), ("guide", guide)):
            if callable(program) and not (hasattr(program, "init") or hasattr(program, "step")):
                raise TypeError(
                    f"SMCFilter needs a {role} with the methods `init` and `step`. For a plain "
                    "Pyro function, use torchsr.pyro.SMC."
                )
        self._refuse_pyro_hooks()
        if ess_threshold not in (0.5, getattr(self.resampler, "ess_threshold", None)):
            warnings.warn("ess_threshold is ignored: set it on the resampler.", stacklevel=2)
        self.state = State(self.num_particles)
        self.t = -1
        self._plates: dict[int, Any] = {}

    def init(self, *args: Any, **kwargs: Any) -> None:
        """Start afresh with `guide.init` and `model.init`, which get these arguments."""
        self._refuse_pyro_hooks()
        # What the user put into a new filter's state stays, as it does in Pyro.
        fields = dict(self.state) if self.t < 0 else {}
        given = [*fields.values(), *args, *kwargs.values()]
        equal = _population.first_log_weights(self.num_particles, self.model, given)
        self._advance("init", 0, fields, equal, args, kwargs)

    def step(self, *args: Any, **kwargs: Any) -> None:
        """Take one step with `guide.step` and `model.step`, which get these arguments.

        Raises `SMCFailed` if no candidate is possible. After any error the state is as before.
        """
        if self.t < 0:
            raise RuntimeError("Call `init` before `step`.")
        self._advance("step", self.t + 1, dict(self.state), self.state._log_weights, args, kwargs)

    def run(self, ys: Iterable[Any], *more: Iterable[Any]) -> FilterResult:
        """Take a step for each item of the series, as `for row in zip(ys, *more): step(*row)`.

        It goes on from the last `init`, `step` or `run`. After an error, the filter is as the last
        good step left it.

        Args:
            ys, more: tensors `[T, ...]`, lists or other iterables, one for each argument of `step`.

        Returns:
            A `FilterResult` of these T steps. Its `mean` and `variance` hold `[T, D]` for each key
            of the last state, where D is the size of one particle's field.
        """
        if self.t < 0:
            raise RuntimeError("Call `init` before `run`.")
        _check_series(series := (ys, *more))
        ledger = Ledger(self)
        if self._runner is None:
            ledger.take_steps(zip(*series, strict=False))
        else:
            self._runner.run(self, series, ledger)
        return ledger.result()

    def compile(self, *, strict: bool = False) -> None:
        """On the CPU, have `run` take its steps as machine code from now on, `backward` included.

        `init` and `step` stay as they are. A model that cannot be compiled runs eagerly, with one
        warning.

        Args:
            strict: raise a `RuntimeError` in place of that warning.
        """
        from torchsr.pyro._compiling._runner import Runner

        _checks.instance("strict", strict, bool)
        self._runner = Runner(strict)

    def get_empirical(self) -> dict[Hashable, pyro.distributions.Empirical]:
        """The weighted particles of each of the state's fields."""
        weights = self.state._log_weights
        return {key: pyro.distributions.Empirical(x, weights) for key, x in self.state.items()}

    def _advance(
        self, method: str, t: int, fields: Fields, log_weights: Tensor, args: Any, kwargs: Any
    ) -> None:
        self.state._check()
        before = dict(self.state)

        def extend(parents: Fields, count: int) -> tuple[Fields, Tensor | None]:
            self.state._replace(parents, count)
            log_increments = self._weigh(method, t, args, kwargs)
            return dict(self.state), log_increments

        copies = self._copies if t else _FIRST_COPIES
        try:
            new, copies = _population.advance_in_one_call(
                self.resampler, fields, log_weights, extend, t, copies
            )
        except BaseException:
            self.state._replace(before, self.num_particles)
            raise
        self._adopt(new, t)
        self._copies = copies

    def _adopt(self, new: Population, t: int) -> None:
        """Move on to the particles of step `t`."""
        self.state._replace(new.fields, self.num_particles)
        self.state._log_weights = new.log_weights
        self._exact_total: Tensor = new.log_increment + (self._exact_total if t else 0)
        self.t, self.log_likelihood = t, self._exact_total.to(new.log_weights.dtype)
        self.ess, self.distinct, self.draws = new.ess, new.distinct, new.draws

    def _refuse_pyro_hooks(self) -> None:
        for name in _PYRO_HOOKS:
            hook = getattr(self, name, None)
            stock = getattr(pyro.infer.SMCFilter, name, None)
            if hook is not None and getattr(hook, "__func__", hook) is not stock:
                raise TypeError(
                    f"{type(self).__name__} defines `{name}`, a private hook of Pyro's filter "
                    "that this one never calls: here a layer weighs and resamples. Pass "
                    "resampler=, with a subclass of torchsr.resampling.Resampler for a scheme of "
                    "your own."
                )

    def _weigh(self, method: str, t: int, args: Any, kwargs: Any) -> Tensor | None:
        """Run the guide and the model on the candidates in `state`."""
        state, parents = self.state, dict(self.state)
        # Parameters stay visible, so that SVI finds them.
        with poutine.block(expose_types=["param"]), _runtime.unvalidated:
            log_increments = _one_step.weigh(
                self.model,
                self.guide,
                lambda program: getattr(program, method)(state, *args, **kwargs),
                state,
                self._plate(state._num_particles),
                lambda sites: Weighing(sites, method, t, self.max_plate_nesting, self.resampler),
            )
        for key, value in state.items():
            # NaN that was there from the start is a placeholder of the model's own.
            old = parents.get(key, value)
            if value is not old and _has_nan(value) and not _has_nan(old):
                _faults.check_draws(f"The model's `{method}`, in state[{key!r}],", t, value)
        return log_increments

    def _plate(self, size: int) -> Any:
        if size not in self._plates:
            self._plates[size] = pyro.plate("particles", size, dim=-1 - self.max_plate_nesting)
        return self._plates[size]


def _check_series(series: tuple) -> None:
    for each in series:
        if not isinstance(each, Iterable) or getattr(each, "ndim", 1) == 0:
            raise TypeError(
                f"`run` takes series with an item for each step, and got a single "
                f"{type(each).__name__}. To give every step the same, use itertools.repeat."
            )
        if isinstance(each, Mapping | str):
            raise TypeError(
                f"`run` takes series with an item for each step, and got a {type(each).__name__}. "
                "Pass a list of them, or each series by itself."
            )
    if len(set(lengths := [len(each) for each in series if isinstance(each, Sized)])) > 1:
        raise ValueError(f"The series must have the same number of steps, not {lengths}.")
    if 0 in lengths:
        raise ValueError("The series are empty, and `run` needs at least one step.")


def _has_nan(value: Tensor) -> bool:
    return value.is_floating_point() and value.numel() > 0 and math.isnan(value.max().item())
