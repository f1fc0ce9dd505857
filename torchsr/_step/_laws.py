"""Calls a model's methods, and checks what they return."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _runtime, _seeds, _states
from torchsr._core._errors import ModelFault
from torchsr._core._states import State
from torchsr._step import _shapes, _simulators, _streams
from torchsr._step._context import Step
from torchsr._step._generators import OtherGenerators
from torchsr._step._inspection import Inspector, Scrutiny
from torchsr._step._oversight import Oversight, is_due
from torchsr._step._prior import Prior, checked, has_integers
from torchsr._step._simulators import DirectDraws, NeedsCopies, Sampler
from torchsr._step._singular import SingularCovariances
from torchsr._step._streams import Stream
from torchsr._survivors import _noise_log

_FOR_MULTINOMIAL = (
    " (a Multinomial needs one count for all particles). For several ways out of a compartment, "
    "use torchsr.distributions.EulerMultinomial(count, rates, dt)."
)


def call(method: str, t: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a user's function on the seeded stream, and add the method and step to its errors."""
    if torch.compiler.is_compiling():
        return function(*arguments)
    try:
        with _seeds.redirected():
            return function(*arguments)
    except (ValueError, TypeError, RuntimeError, IndexError) as error:
        message = error.args[0] if len(error.args) == 1 else None
        placed = isinstance(error, ModelFault) or f"at step {t}" in str(message)
        if isinstance(message, str) and not placed:
            advice = _FOR_MULTINOMIAL * ("inhomogeneous total" in message.lower())
            error.args = (f"`{method}` failed at step {t}: {message}{advice}",)
        raise


class SharedDraws(ValueError):
    """`observation` draws too few numbers to give each candidate its own."""


class Laws:
    """Calls a model's methods for the engines, and checks the shapes of what they return.

    It also sees to it that a method which draws random numbers gives each candidate its own.

    Attributes:
        is_traced: the compiled engine is recording the step, so draws do not move the generator.
        traced_time: the time of a traced step. Reading `step.t` would tie the record to one time.
        looping: what the compiled engine uses to record `step.repeat`; None to run its loop.
        has_factor: whether the model has called `step.factor`.
        expects_singular: a covariance has proved singular, so allow for that from now on.
    """

    is_traced = has_factor = expects_singular = False
    traced_time = 0
    looping: Callable[[Any], list[Tensor]] | None = None

    def __init__(
        self, model: Any, dtype: torch.dtype, device: torch.device, batch_axes: int
    ) -> None:
        self.model, self.dtype, self.device, self.batch_axes = model, dtype, device, batch_axes
        self._drawing_directly: set[str] = set()
        self._shares_draws: dict[bool, bool] = {}
        self._is_alone = False
        self._follows_particles: dict[tuple[str, tuple[int, ...]], bool] = {}

    def step(
        self, t: int, inputs: Tensor | None, index: int, previous_y: Tensor | None = None
    ) -> Step:
        return Step(t, None if inputs is None else inputs[..., index, :], self.model, previous_y)

    def prior(
        self, x: State, step: Step, copies: int = 1, inspector: Inspector | None = None
    ) -> Prior:
        """The next state's law, for `copies` candidates from each of `x` `[M, *batch, Dx]`.

        At the first step, `x` has no coordinates and serves for its shape alone. A method that
        draws nothing sees only the M parents, and one that draws sees every candidate.
        """
        method = "initial" if step.t == 0 else "transition"
        inspector = inspector or Inspector(self.dtype, Scrutiny())
        # `torch.compile` cannot look at the generator, so it takes every method to draw.
        blind = self.is_traced or torch.compiler.is_compiling()
        if self.is_traced and torch.is_grad_enabled():
            returned, sampler, draws = self._ask_watched(method, x, step, inspector, None)
            sampler.terms += draws.terms(method)
            return checked(method, returned, x, step, sampler)
        direct = method in self._drawing_directly
        if not (direct or (blind and copies > 1)):
            sampler = self._sampler(method, x, step, inspector, shared=copies > 1)
            start = None if blind else sampler.watch_generator()
            others = OtherGenerators(self.model, method) if copies > 1 else None
            with contextlib.suppress(NeedsCopies):
                returned = self._ask(method, x, step, sampler, start)
                if others and others.drew():
                    self._drawing_directly.add(method)
                elif not sampler.others_drew():
                    return checked(method, returned, x, step, sampler)
            assert start is not None
            _seeds.take_back(start, self.device)
        if copies > 1:
            every = _states.each(lambda part: part.expand(copies, *part.shape).contiguous(), x)
            return self.prior(every, step, 1, inspector)
        return self._with_direct_draws(method, x, step, inspector)

    def observation(
        self, x: State, step: Step, size: int | None, inspector: Inspector | None = None
    ) -> tuple[Distribution | list[Stream] | Callable[[Tensor], Tensor], list[Tensor]]:
        """What `observation` returns for `x`, and the log-weight terms of any draws that it made.

        That is a law over `size` coordinates, several laws, or a function from y to log-weights.
        """
        inspector = inspector or Inspector(self.dtype, Scrutiny())
        sampler = self._sampler("observation", x, step, inspector)
        given = x if isinstance(x, Tensor) else dict(x)
        law = self._observe(sampler, step, self.model.observation, given, _with(sampler, step))
        if sampler.others_drew():
            self._refuse_shared_draws(x, step, None)
        if _streams.are_several(law):
            law = _streams.checked(law, step.t, sampler.leading, self.batch_axes, size)
            for stream in law if has_integers(x, step) else ():
                _shapes.real_parameters(stream.source, step.t, stream.law)
        elif isinstance(law, Distribution) or not callable(law):
            self.check("observation", law, x, step, size)
        return law, sampler.terms

    def weigh(self, function: Any, x: State, step: Step, y: Tensor) -> Tensor:
        """The log-weights from the `function` that `observation` returned for `x`."""
        sampler = self._sampler("observation", x, step, Inspector(self.dtype, Scrutiny()))
        log_weights = self._observe(sampler, step, function, y)
        if sampler.others_drew():
            self._refuse_shared_draws(x, step, y)
        _shapes.log_weights(step.t, log_weights, sampler.leading, self.batch_axes)
        return log_weights

    def check(self, method: str, law: Any, x: State, step: Step, size: int | None) -> int:
        """Check that `law` has `size` coordinates for each of `x`, and return their number."""
        leading = _states.first(x).shape[:-1]
        size = _shapes.law_shape(method, step.t, law, leading, self.batch_axes, size)
        if has_integers(x, step):
            _shapes.real_parameters(method, step.t, law)
        return size

    def _sampler(
        self, method: str, x: State, step: Step, inspector: Inspector, shared: bool = False
    ) -> Sampler:
        leading = _states.first(x).shape[:-1]
        sampler = Sampler(method, step.t, leading, self.batch_axes, inspector, self.device, shared)
        sampler.looping = self.looping
        return sampler

    def _ask(
        self, method: str, x: State, step: Step, sampler: Sampler, start: _seeds.Position | None
    ) -> Any:
        """Call the method. If a covariance proves singular, retry with the draws from `start`."""
        if log := _noise_log.current():
            log.rewind()  # A propagation starts here, and any earlier call was a trial.
        try:
            if method == "transition":
                # A copy, since simulators like to update the state in place.
                return call(method, step.t, self._run, sampler, step, _states.each(Tensor.clone, x))
            with _runtime.defaults(self.dtype, self.device):
                return call(method, step.t, self._run, sampler, step, None)
        except torch.linalg.LinAlgError:
            if start is None:
                raise
        sampler.restart(start)
        self.expects_singular = True
        return self._ask(method, x, step, sampler, None)

    def _ask_watched(
        self, method: str, x: State, step: Step, inspector: Inspector, start: _seeds.Position | None
    ) -> tuple[Any, Sampler, DirectDraws]:
        """As `_ask`, with what the method drew: by `step.sample`, and by torch's functions."""
        sampler = self._sampler(method, x, step, inspector)
        with DirectDraws(sampler) as draws:
            return self._ask(method, x, step, sampler, start), sampler, draws

    def _run(self, sampler: Sampler, step: Step, x: State | None) -> Any:
        step = _with(sampler, step)
        singular = SingularCovariances() if self.expects_singular else contextlib.nullcontext()
        with singular, self._oversight("initial" if x is None else "transition", step):
            try:
                return self.model.initial(step) if x is None else self.model.transition(x, step)
            finally:
                sampler.finish()
                self.has_factor |= sampler.has_factor

    def _oversight(self, method: str, step: Step) -> AbstractContextManager:
        if torch.compiler.is_compiling() or not (self.is_traced or is_due(self.model, method)):
            return contextlib.nullcontext()
        return Oversight(self.model, self.traced_time if self.is_traced else step.t)

    def _observe(self, sampler: Sampler, step: Step, function: Any, *arguments: Any) -> Any:
        """Call `observation`, or the function that it returned."""
        if not (self.is_traced or torch.compiler.is_compiling()):
            sampler.watch_generator()
        with self._oversight("observation", step):
            return call("observation", step.t, function, *arguments)

    def _refuse_shared_draws(self, x: State, step: Step, y: Tensor | None) -> None:
        """`observation` has called torch's random functions. Ask it again, to see their sizes."""
        if self._is_alone or _states.first(x)[..., 0].numel() == 1:
            return
        if (in_function := y is not None) not in self._shares_draws:
            # A number of particles that no fixed size is likely to fit by chance.
            few = _states.each(lambda part: part[:1].expand(29, *part.shape[1:]).clone(), x)
            sampler = self._sampler("observation", few, step, Inspector(self.dtype, Scrutiny()))
            with self._aside(), DirectDraws(sampler) as draws:
                law = call("observation", step.t, self.model.observation, few, _with(sampler, step))
                if in_function:
                    call("observation", step.t, law, y)
            self._shares_draws[in_function] = draws.shared
        if self._shares_draws[in_function]:
            raise SharedDraws(
                f"`observation` makes one draw for all candidates at step {step.t}, and could not "
                "be run for each alone. Draw with step.sample(law), which gives each its own."
            )

    def observed_alone(
        self, function: Callable[[State, Inspector], Tensor], x: State, cause: SharedDraws
    ) -> Tensor:
        """Apply `function` to each candidate under `vmap`, so that even `torch.randn(1)` differs.

        It calls `observation`, and gives `[..., *batch, K]`.
        """
        if _noise_log.current():
            raise _noise_log.Unreplayable
        leading = _states.first(x).shape[:-1]
        alone = (1, *leading[len(leading) - self.batch_axes :])

        def candidate(own: State, series: Tensor) -> Tensor:
            own = _states.each(lambda part: part.expand(*alone, -1), own)
            values = function(own, Inspector(self.dtype, Scrutiny()))
            return values.expand(*alone, -1).flatten(0, -2).index_select(0, series)

        rows = _states.each(lambda part: part.reshape(-1, part.shape[-1]), x)
        numbers = torch.arange(math.prod(leading), device=self.device)[:, None] % math.prod(alone)
        self._is_alone = True
        try:
            return torch.vmap(candidate, randomness="different")(rows, numbers).view(*leading, -1)
        except RuntimeError as error:
            raise cause from error
        finally:
            self._is_alone = False

    @contextlib.contextmanager
    def _aside(self) -> Iterator[None]:
        """For a trial call, which leaves no graph and uses up no random numbers."""
        start = _seeds.position(self.device)
        with torch.no_grad(), _noise_log.paused(), _seeds.replaying(start, self.device):
            yield

    def _with_direct_draws(self, method: str, x: State, step: Step, inspector: Inspector) -> Prior:
        """The prior of a method that seems to call torch's random functions itself."""
        start = _seeds.position(self.device)
        returned, sampler, draws = self._ask_watched(method, x, step, inspector, start)
        if draws.shapes:
            self._drawing_directly.add(method)
        if draws.shared or self._fits_by_chance(method, x, step, draws.shapes):
            _seeds.take_back(start, self.device)
            prior = self._each_alone(method, x, step)
        else:
            prior = checked(method, returned, x, step, sampler, bool(draws.shapes))
        prior.terms.extend(draws.terms(method))
        return prior

    def _fits_by_chance(
        self, method: str, x: State, step: Step, shapes: set[tuple[int, ...]]
    ) -> bool:
        """Whether a draw's size is fixed, and only happens to fit, as `randn(50)` does N = 50."""
        leading, known = _states.first(x).shape[:-1], self._follows_particles
        doubtful = {(method, shape) for shape in shapes if shape[:-1] != leading}
        if doubtful - known.keys():
            # A fixed size stays as it is for another number of particles.
            count = 3 if leading[0] == 2 else 2
            few = _states.each(lambda part: part[:1].expand(count, *part.shape[1:]), x)
            inspector, start = Inspector(self.dtype, Scrutiny()), _seeds.position(self.device)
            with self._aside():
                *_, seen = self._ask_watched(method, few, step, inspector, start)
            known.update({key: key[1] not in seen.shapes for key in doubtful})
        return not all(known[key] for key in doubtful)

    def _each_alone(self, method: str, x: State, step: Step) -> Prior:
        """Map the method over the candidates, so that even `torch.randn(2)` differs among them."""
        if _noise_log.current():
            raise _noise_log.Unreplayable
        leading = _states.first(x).shape[:-1]
        count, alone = math.prod(leading), (1, *leading[len(leading) - self.batch_axes :])
        found: list[Prior] = []

        def candidate(parent: State, series: Tensor) -> tuple[dict[str, Tensor], Tensor]:
            def own(values: Tensor, size: int) -> Tensor:
                return values.expand(*alone, size).reshape(-1, size).index_select(0, series)

            inspector = Inspector(self.dtype, Scrutiny())
            sampler = Sampler(method, step.t, alone, self.batch_axes, inspector, self.device)
            sampler.alone = True
            returned = self._ask(method, parent, step, sampler, None)
            found.append(prior := checked(method, returned, parent, step, sampler, True))
            state, terms = {}, [torch.zeros((), dtype=self.dtype, device=self.device), *prior.terms]
            for name, part in prior.parts.items():
                if not isinstance(part, Tensor):
                    shape = _shapes.distribution(method, step.t, part)
                    part, added = _simulators.draw(method, part, shape, inspector)
                    terms += added
                state[name] = own(part, prior.sizes[name])
            return state, own(inspector.marked(sum(terms[1:], terms[0])).unsqueeze(-1), 1)

        rows = _states.each(lambda part: part.reshape(count, *[1] * len(alone), part.shape[-1]), x)
        numbers = torch.arange(count, device=self.device).unsqueeze(1) % math.prod(alone)
        try:
            state, term = torch.vmap(candidate, randomness="different")(rows, numbers)
        except RuntimeError as error:
            raise ValueError(
                f"`{method}` makes one draw for all candidates at step {step.t}, and could not be "
                "run for each alone. Draw with step.sample(law), which gives each its own."
            ) from error
        parts = {name: values.reshape(*leading, -1) for name, values in state.items()}
        given = None if method == "initial" else x
        return found[0]._replace(parts=parts, x=given, terms=[term.reshape(leading)])


def _with(sampler: Sampler, step: Step) -> Step:
    return Step(step.t, step.inputs, step.model, step.previous_y, sampler)
