"""Draws that a model makes inside a method: by `step.sample`, or with torch's own functions."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _derivatives, _graphs, _seeds, _torch_internals
from torchsr._core._modes import ThreadMode
from torchsr._core._weights import score_term
from torchsr._scoring import _angles, _densities, _edges
from torchsr._step import _shapes
from torchsr._step._headings import Headings
from torchsr._step._inspection import Inspector
from torchsr._survivors import _noise_log


def draw(
    method: str,
    law: Distribution,
    shape: tuple[int, ...],
    inspector: Inspector,
    score: bool = False,
) -> tuple[Tensor, list[Tensor]]:
    """Draws of `shape` from a model's law, and the terms that they add to the log-weights.

    With `score`, they are not reparameterised even if the law allows it.
    """
    law = inspector.law(method, law)
    values, terms = _densities.draw(law, shape), []
    if score:
        values = values.detach()
        if log := _noise_log.current():
            log.is_weighed = True
    if (score or not law.has_rsample) and _derivatives.possible():
        # The draws carry no gradient, so the weights must.
        try:
            log_density = _densities.log_density_for_score(law, values)
            terms.append(score_term(log_density).to(inspector.dtype))
        except NotImplementedError:
            behind = [value for value in vars(law).values() if isinstance(value, Tensor)]
            terms += missed_gradient(f"`{method}` gave a law with no `log_prob`", behind)
    return inspector.draws(method, values), terms


class NeedsCopies(BaseException):
    """The method draws, so it must be called again with one row for each candidate."""


class Sampler:
    """Serves `step.sample` and `step.factor` during one call of a method.

    If several candidates are to share each row of the state, as `shared` says, a draw raises
    `NeedsCopies`.

    Attributes:
        leading: the candidates' shape, `[..., *batch]`.
        busy: whether it is drawing just now.
        alone: whether the call is for a single candidate, under `vmap`.
        terms: what the draws and `step.factor` add to the log-weights.
        drew: whether `step.sample` was called.
        has_repeated: whether `step.repeat` was called, whose result has the candidates' axes.
        has_factor: whether `step.factor` was called.
        looping: as in `Laws`.
        headings: tracks angles from the first draw of one until `finish`.
    """

    def __init__(
        self,
        method: str,
        t: int,
        leading: Sequence[int],
        batch_axes: int,
        inspector: Inspector,
        device: torch.device,
        shared: bool = False,
    ) -> None:
        self._method, self._t, self.leading, self.batch_axes = method, t, leading, batch_axes
        self.inspector, self.device, self._shared = inspector, device, shared
        self.terms: list[Tensor] = []
        self.headings: Headings | None = None
        self.drew = self.busy = self.alone = self.has_repeated = self.has_factor = False
        self.looping: Callable[[Any], list[Tensor]] | None = None
        self._position: _seeds.Position | None = None
        self._moved = False

    def __call__(self, law: Distribution, score: bool = False) -> Tensor:
        if self._shared:
            raise NeedsCopies
        if not isinstance(law, Distribution):
            raise TypeError(f"step.sample takes a distribution, not {type(law).__name__}.")
        size = _shapes.law_shape("step.sample", self._t, law, self.leading, self.batch_axes, None)
        _shapes.real_parameters(self._method, self._t, law)
        self._moved, self.busy = self.others_drew(), True
        shape = (*self.leading, size)
        if self.alone:
            own = _shapes.distribution(self._method, self._t, law)
            shape = (*[1] * (len(shape) - len(own)), *own)
        values, terms = draw(self._method, law, shape, self.inspector, score)
        self.busy = False
        if self._position is not None:
            self.watch_generator()
        self.terms += terms
        self.drew = True
        if self._method != "observation" and (angles := _angles.coordinates(law, size)):
            self.headings = self.headings or Headings().__enter__()
            self.headings.mark(values, angles)
        return values

    def factor(self, log_weight: Any) -> None:
        if self._method == "observation":
            raise TypeError(
                "step.factor belongs in `initial` or `transition`. To weigh by hand here, return "
                "a function from y to log-weights."
            )
        if isinstance(log_weight, numbers.Real) and not isinstance(log_weight, bool):
            dtype = self.inspector.dtype
            log_weight = torch.full((), float(log_weight), dtype=dtype, device=self.device)
        _shapes.factor(self._t, log_weight, self.leading, self.batch_axes)
        self.terms.append(self.inspector.density("step.factor", log_weight))
        self.has_factor = True

    @contextlib.contextmanager
    def apart(self, inspector: Inspector) -> Iterator[list[Tensor]]:
        """Within this, draws are checked by `inspector`, and their terms go to a list apart."""
        outer = self.inspector, self.terms
        self.inspector, self.terms = inspector, []
        try:
            yield self.terms
        finally:
            self.inspector, self.terms = outer

    def finish(self) -> None:
        if self.headings is not None:
            self.headings.__exit__(None, None, None)

    def restart(self, start: _seeds.Position) -> None:
        """Take back the draws of a call that failed, so that the next makes the same."""
        # Fresh ones would favour the draws that do not fail.
        _seeds.take_back(start, self.device, borrow=True)
        self.terms, self.headings, self._moved = [], None, False
        if self._position is not None:
            self.watch_generator()

    def watch_generator(self) -> _seeds.Position:
        self._position = _seeds.position(self.device)
        return self._position

    def others_drew(self) -> bool:
        """Whether anything but this has moved the generator since it was first watched."""
        return self._moved or not (
            self._position is None or self._position == _seeds.position(self.device)
        )


class DirectDraws(ThreadMode):
    """Notes the draws that a method makes with torch's random functions.

    Attributes:
        shapes: their shapes.
        shared: whether one had too few numbers to give each candidate its own.
        parameters: the tensors that they were drawn from, where no gradient passes.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._count = sampler, math.prod(sampler.leading)
        self.shapes: set[tuple[int, ...]] = set()
        self.shared = False
        self.parameters: list[Tensor] = []
        # What has been read since gradients were switched off, and whether anything was drawn.
        self._read: list[Tensor] = []
        self._sampling = False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = _edges.run(op, args, kwargs)
        if self._sampler.busy:
            return result
        is_draw = torch.Tag.nondeterministic_seeded in op.tags
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        if is_draw:
            values = result if isinstance(result, Tensor) else result[0]
            self.shapes.add(tuple(values.shape))
            self.shared |= values.numel() % self._count != 0
            if op.overloadpacket.__name__ in _NOT_REPARAMETERISED:
                self.parameters += tensors
        # Most laws' `sample` is their `rsample` under `no_grad`. An autograd Function, which does
        # pass a gradient, switches off forward mode too.
        if torch.is_grad_enabled() or not _torch_internals.forward_mode_is_enabled():
            self._read, self._sampling = [], False
        else:
            self._read += [tensor for tensor in tensors if tensor.requires_grad]
            self._sampling |= is_draw
            self.parameters += self._read if self._sampling else []
        return result

    def terms(self, method: str) -> list[Tensor]:
        """Zeros for the log-weights, whose gradient warns if it misses these draws."""
        cause = f"`{method}` draws with `sample` or torch's random functions"
        return missed_gradient(cause, self.parameters)


_NOT_REPARAMETERISED = ("bernoulli", "binomial", "multinomial", "normal", "poisson")


def missed_gradient(cause: str, behind: list[Tensor]) -> list[Tensor]:
    """A log-weight of 0 whose derivative warns, if draws cut off the gradient of `behind`."""

    def warn(gradient: Tensor | None = None) -> None:
        warnings.warn(
            f"{cause}, so the gradient misses how those draws depend on their parameters. Draw "
            "with step.sample(law), from a law that has `rsample` or `log_prob`.",
            stacklevel=2,
        )

    if behind and _torch_internals.forward_mode():
        warn()
    # A view that was made under `no_grad` has no graph, but its base has.
    bases = [tensor if tensor._base is None else tensor._base for tensor in behind]
    sources = [tensor for tensor in bases if tensor.requires_grad]
    if not (torch.is_grad_enabled() and sources):
        return []
    zero = _graphs.zero_of(sources)
    zero.register_hook(warn)
    return [zero]
