"""Shares the steps of a run between Python and the compiled engine.

The engine takes them all if it can. A step that has a side effect is taken in Python, as long as
there are few of those: it may make a parameter, say, or give the state its lasting form.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from pyro.distributions.util import is_validation_enabled
from pyro.infer.smcfilter import SMCFailed
from pyro.poutine import runtime

from torchsr._compiled._compiler import Compiler
from torchsr._compiled._unsupported import SideEffect, Unsupported
from torchsr._compiled._user_loop import LoopTask
from torchsr._core._errors import ModelFault
from torchsr._step._laws import Laws
from torchsr._step._task import Outcome
from torchsr.pyro._compiling import _arguments, _counters, _parameters, _traced_step
from torchsr.pyro._compiling._counters import Count, NewCounters, Rates
from torchsr.pyro._compiling._traced_step import Pair, TracedStep, Variant
from torchsr.pyro._filter import SMCFilter
from torchsr.pyro._ledger import Ledger, Stretch
from torchsr.pyro._population import Population

_STEP = SMCFilter.step
_MOST_SIDE_EFFECTS = 4
# The engine's reasons speak of a `StateSpaceModel`.
_IN_PYROS_TERMS = {
    "`step.t`": "its count of the steps",
    ", and step.repeat for `while`": "",
    "step.sample": "pyro.sample",
    "`model.programs[0]": "`model",
    "`model.programs[1]": "`guide",
}


class Runner(Compiler):
    """What `compile()` leaves on an `SMCFilter`.

    Attributes:
        pair: the model and the guide of the last call.
        rates: by how much each step changed their counters.
        starts_in_python: whether a call's first step had to be taken there, and so always is.
        has_met_gaps: whether the model has observed a NaN that was not among its arguments.
    """

    def __init__(self, strict: bool) -> None:
        super().__init__(strict)
        self.pair, self.rates = Pair(None, None), Rates()
        self.starts_in_python = self.has_met_gaps = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self._strict,)

    def run(self, smc: SMCFilter, series: Sequence[Any], ledger: Ledger) -> None:
        model, guide = self.pair.programs
        if model is not smc.model or guide is not smc.guide:
            self.pair = Pair(smc.model, smc.guide)
        try:
            if getattr(smc.step, "__func__", None) is not _STEP:
                raise Unsupported(f"{type(smc).__name__} has a `step` of its own")
            series = _arguments.as_sequences(series)
            run = _Run(self, smc, series, ledger)
        except Unsupported as reason:
            self.decline(str(reason))
            return ledger.take_steps(zip(*series, strict=False))
        try:
            run.take_steps()
        except Unsupported as reason:
            self.decline(str(reason))
        run.steps_in_python(run.length)

    def decline(self, reason: str) -> None:
        for theirs, ours in _IN_PYROS_TERMS.items():
            reason = reason.replace(theirs, ours)
        super().decline(reason)


class _Run:
    """One call. Making it, and `take_steps`, raise `Unsupported`."""

    def __init__(
        self, runner: Runner, smc: SMCFilter, series: Sequence[Any], ledger: Ledger
    ) -> None:
        self._runner, self._smc, self._series, self._ledger = runner, smc, series, ledger
        self._start, self._table = smc.t + 1, _arguments.Table(series, smc.t + 1)
        self._has_gaps = runner.has_met_gaps or self._table.has_gaps
        self._seed = int(torch.empty((), dtype=torch.int64, device="cpu").random_())
        self._counters: tuple[Count, ...] = ()
        self.length = len(self._table.values)

    @property
    def _done(self) -> int:
        return self._smc.t + 1 - self._start

    def steps_in_python(self, end: int) -> None:
        """Those that are left before the index `end`."""
        indices = range(self._done, min(end, self.length))
        self._ledger.take_steps(tuple(each[i] for each in self._series) for i in indices)

    def take_steps(self) -> None:
        runner, num_effects, end = self._runner, 0, self.length
        if runner.starts_in_python or not self._smc.state:
            self.steps_in_python(1)
        while self._done < self.length:
            if self._done == end:
                self.steps_in_python(end + 1)
                end = self.length
                continue
            try:
                self._compiled_steps(end)
            except SideEffect as effect:
                # A counter changes at every step, and so at the very next.
                if isinstance(effect, NewCounters) and effect.t == self._smc.t + 1:
                    runner.rates |= effect.rates
                    continue
                if (num_effects := num_effects + 1) > _MOST_SIDE_EFFECTS:
                    raise Unsupported(f"its step has a side effect: {effect.reason}") from None
                # What seemed to be a counter may have been the cause.
                end, runner.rates = effect.t - self._start, Rates()
                runner.starts_in_python |= end == 0

    def _compiled_steps(self, end: int) -> None:
        """Those that are left before `end`. If one of them fails, those before it still count."""
        engine, outcome = self._through_engine(end)
        if engine is None:
            return
        if outcome.sound or (outcome.increments > -math.inf).all():
            return self._adopt(outcome)
        index = int((~(outcome.increments > -math.inf)).nonzero()[0])
        is_invalid = bool(outcome.increments[index].isnan())
        if is_invalid and not self._has_gaps:
            # The model may hold data of its own, with gaps. The seed repeats any other fault.
            self._has_gaps = True
            self._compiled_steps(end)
            self._runner.has_met_gaps = True
            return
        if index:
            self._compiled_steps(self._done + index)
        raise self._failure(engine, is_invalid)

    def _failure(self, engine: Any, is_invalid: bool) -> Exception:
        """The error of the next step. As in Python, the counters count that step too."""
        task, t = self._task(self._done + 1), self._smc.t + 1
        cause = SMCFailed(f"Failed to find feasible hypothesis at step {t}.")
        if is_invalid:
            with self._as_the_engine_sees_it(), torch.no_grad():
                cause = engine.diagnose(task)
        _counters.set_before(t + 1, self._counters, self._runner.pair.programs)
        return cause or ModelFault(f"The model gave a NaN or infinite value at step {t}.")

    def _through_engine(self, end: int) -> tuple[Any, Any]:
        """The engine and its `Outcome` for the steps before `end`, which are yet to be adopted.

        If there is no engine, all the steps that were left have been taken in Python.
        """

        def run(task: Any, engine: Any) -> tuple[Any, Any]:
            if engine is None:
                surroundings.close()
                self.steps_in_python(self.length)
                return None, None
            # A model with parameters always takes a call's first step in Python, as it must in the
            # call that creates them. Then a seed gives the same draws in every call.
            if engine.notes and task.start == self._start:
                raise SideEffect(task.start, "it may make a parameter")
            return engine, engine.run(task)

        task = self._task(end)
        with contextlib.ExitStack() as surroundings:
            surroundings.enter_context(self._as_the_engine_sees_it())
            engine, outcome = self._runner.outcome(task, run, lambda _: _refuse_second_derivatives)
        if engine is not None:
            _parameters.announce(engine.notes)
        return engine, outcome

    @contextlib.contextmanager
    def _as_the_engine_sees_it(self) -> Iterator[None]:
        """With no handlers and with the counters at 0, so that one call looks like the last."""
        handlers, zeros = runtime._PYRO_STACK.copy(), [0] * len(self._counters)
        try:
            runtime._PYRO_STACK.clear()
            with _counters.replaced(self._counters, self._runner.pair.programs, zeros):
                yield
        finally:
            runtime._PYRO_STACK[:] = handlers

    def _task(self, end: int) -> LoopTask:
        smc, steps = self._smc, slice(self._done, end)
        log_weights, particles = smc.state._log_weights, _traced_step.as_state(smc.state)
        if not (log_weights.is_cpu and all(x.is_cpu for x in particles.values())):
            raise Unsupported("it does not run on the CPU")
        if not particles or not all(x.numel() for x in particles.values()):
            raise Unsupported("its state, or one of the state's fields, is empty")
        self._counters = _counters.counts(self._runner.rates, self._runner.pair.programs, smc.t + 1)
        shared = _traced_step.forms_of(smc.state), self._counters, smc.max_plate_nesting
        settings = self._has_gaps, is_validation_enabled()
        zero = log_weights.new_zeros(())
        return LoopTask(
            laws=Laws(self._runner.pair, log_weights.dtype, log_weights.device, 0),
            proposal=None,
            resampler=smc.resampler,
            num_particles=smc.num_particles,
            # The arguments are inputs, and y is never NaN: to Pyro, no step is a gap as a whole.
            y=log_weights.new_zeros((end - self._done, 1)),
            inputs=self._table.values[steps],
            seed=self._seed,
            history=False,
            expect=None,
            progress=False,
            forgiving=False,
            start=smc.t + 1,
            particles=particles,
            log_weights=log_weights,
            previous_y=zero[None],
            total=(zero, zero),
            may_have_gaps=False,
            propagation=TracedStep,
            variants=[Variant(forms, *shared, *settings) for forms in self._table.forms],
            numbers=self._table.numbers[steps],
            drivers=(smc, smc.state),
        )

    def _adopt(self, run: Outcome) -> None:
        smc, keys = self._smc, list(self._smc.state)
        mean, variance = (
            dict(zip(keys, moment.split(list(run.layout.sizes), -1), strict=True))
            for moment in (run.mean, run.variance)
        )
        gained, figures = run.increments.double().cumsum(0), (run.ess, run.distinct, run.draws)
        self._ledger.stretches.append(Stretch(mean, variance, *figures, smc._exact_total + gained))
        forms = _traced_step.forms_of(smc.state)
        fields = _traced_step.as_fields(run.layout.unpack(run.particles), forms)
        last = (series[-1].clone() for series in (gained, *figures))
        smc._adopt(Population(fields, run.log_weights, *last), smc.t + len(gained))
        _counters.set_before(smc.t + 1, self._counters, self._runner.pair.programs)


def _refuse_second_derivatives() -> Outcome:
    raise RuntimeError("A compiled SMCFilter has no second derivatives. Leave out compile().")
