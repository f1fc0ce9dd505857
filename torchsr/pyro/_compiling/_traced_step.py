"""A Pyro step as the compiled engine traces it."""

import functools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._compiled._unsupported import SideEffect, Unsupported
from torchsr._compiled._user_loop import LoopStep
from torchsr._compiled.record._clock import Clock, Line
from torchsr._compiled.record._scalar_calls import following_math
from torchsr._compiled.record._shared_draws import has_shared_draws
from torchsr._core import _states
from torchsr._scoring import _gaussian, _von_mises
from torchsr._scoring._supports import all_last
from torchsr._step import _laws
from torchsr._step._inspection import Inspector, draw_complaint
from torchsr.pyro import _one_step
from torchsr.pyro._compiling import _counters, _parameters
from torchsr.pyro._compiling._arguments import Forms, Row
from torchsr.pyro._compiling._counters import Count
from torchsr.pyro._compiling._site_names import SiteNames
from torchsr.pyro._ledger import as_rows
from torchsr.pyro._population import Fields
from torchsr.pyro._sites import Weighing
from torchsr.pyro._state import State

FieldForms = tuple[tuple[Hashable, torch.Size, torch.dtype], ...]


def forms_of(fields: Fields) -> FieldForms:
    """Each field's key, its shape without the particles' axis, and its dtype."""
    return tuple((key, x.shape[1:], x.dtype) for key, x in fields.items())


def as_state(fields: Fields) -> dict[str, Tensor]:
    """The engine's named state `[N, D]`. Its names are numbers, since a key may be anything."""
    return {str(number): as_rows(x) for number, x in enumerate(fields.values())}


def as_fields(state: Any, forms: FieldForms) -> Fields:
    """A copy, since a step may update a field in place."""
    return {
        key: x.reshape(len(x), *shape).clone(memory_format=torch.contiguous_format)
        for (key, shape, _), x in zip(forms, state.values(), strict=True)
    }


class Variant(NamedTuple):
    """All that a trace depends on, apart from the model and the guide.

    Attributes:
        has_gaps: whether observed data may be NaN or infinite. If not, that is a fault.
        validates: whether Pyro's validation is on.
    """

    arguments: Forms
    fields: FieldForms
    counters: tuple[Count, ...]
    max_plate_nesting: int
    has_gaps: bool
    validates: bool


class Pair(nn.Module):
    """The model and the guide, in the place of the engine's model."""

    def __init__(self, model: Any, guide: Any) -> None:
        super().__init__()
        self.programs = model, guide

    def call(self, program: Any, state: State, arguments: list[Any]) -> None:
        # The engine watches only the attributes that some method names, as this does `step`.
        following_math(program.step)(state, *arguments)


class TracedStep(LoopStep):
    """Its `notes` are of the parameters that it reads."""

    def __call__(self, parents: Any, copies: int) -> tuple[Any, Tensor, tuple[int, ...]]:
        variant, size = self.variant, len(_states.first(parents))
        before, state = as_fields(parents, variant.fields), State(size)
        state.update(before)
        del state._log_weights  # The kernel cannot see them.
        inspector = Inspector(self.laws.dtype, self.scrutiny)
        total = _laws.call("step", self.laws.traced_time, self._weigh, state, inspector)
        total = self._zero() if total is None else total
        is_wider = total.dtype.itemsize > self.laws.dtype.itemsize
        if is_wider or set(forms_of(state)) != set(variant.fields):
            reason = "it changes the keys, the shapes or the dtypes of the state"
            raise SideEffect(self.laws.traced_time, reason)
        for key, old in before.items():
            if old.is_floating_point() and state[key] is not old:
                # NaN that was there from the start is a placeholder of the model's own.
                valid = ~as_rows(state[key]).isnan().any(1) | as_rows(old).isnan().any(1)
                inspector.require(valid, *draw_complaint(f"The model's `step`, in state[{key!r}],"))
        children = {name: x[None] for name, x in as_state({k: state[k] for k in before}).items()}
        total = inspector.marked(total.to(self.laws.dtype)).expand(1, size)
        if has_shared_draws(self.dial.recorder, [total, *children.values()]):
            raise Unsupported("it makes one draw for all particles. Draw with pyro.sample")
        return children, total, ()

    def _weigh(self, state: State, inspector: Inspector) -> Tensor | None:
        variant, pair, t = self.variant, self.laws.model, self.step.t
        assert self.step.inputs is not None
        row, nesting = Row(variant.arguments, self.step.inputs, t), variant.max_plate_nesting
        call = functools.partial(pair.call, state=state, arguments=row.arguments)
        plate = pyro.plate("particles", state._num_particles, dim=-1 - nesting)

        def weighing_for(sites: dict[str, Any]) -> Weighing:
            return _TracedWeighing(sites, self.laws.traced_time, variant, inspector)

        starts = [each.line(t) for each in variant.counters]
        try:
            with (
                _counters.replaced(variant.counters, pair.programs, starts),
                _counters.looking_for_more(variant.counters, pair.programs, self.laws.traced_time),
                SiteNames(self.dial),
                _Drawing(),
                _parameters.Noting(self.notes, self.laws.traced_time),
                _parameters.keeping_tables(_counters.owners(pair.programs).values()),
            ):
                model, guide = pair.programs
                total = _one_step.weigh(model, guide, call, state, plate, weighing_for)
                self._check_counters()
        finally:
            if row.refusals:  # Torch's C code may have swallowed it.
                reason = "it needs an argument as a Python number. Pass that series as a tensor"
                raise Unsupported(reason, row.refusals[0].place)
        if row.was_written_to():
            raise Unsupported("it writes to one of its arguments")
        return total

    def _check_counters(self) -> None:
        """Each must have become what the next step expects."""
        t = self.laws.traced_time
        for each in self.variant.counters:
            value = each.table(self.laws.model.programs).get(each.path[-1])
            if type(value) is Clock:
                is_right = value._function == Line(each.line(1), each.line.rate)
            else:  # To read the time ties this trace to it.
                is_right = type(value) is int and value == each.line(int(self.step.t) + 1)
            if not is_right:
                name = _counters.in_words(each.path)
                raise SideEffect(t, f"it changes {name}, and not by the same at each step")


class _Drawing(Messenger):
    """Sees to the draws that a trace cannot take as Pyro makes them."""

    def _pyro_sample(self, site: Any) -> None:
        law = site["fn"]
        if site["value"] is not None:
            return
        if site_is_subsample(site) and (law.subsample_size or law.size) < law.size:
            raise Unsupported(f"the plate {site['name']!r} subsamples at random")
        # Torch's own von Mises sampler loops in Python.
        if isinstance(law, Distribution) and (other := _von_mises.drawn_at_once(law)) is not law:
            site["value"] = other.sample(*site["args"], **site["kwargs"])


class _TracedWeighing(Weighing):
    """Reads no values. Its checks become part of the kernel."""

    def __init__(
        self, guide_sites: dict[str, Any], t: int, variant: Variant, inspector: Inspector
    ) -> None:
        # The layers that look at a site's law do not compile.
        super().__init__(guide_sites, "step", t, variant.max_plate_nesting, nn.Identity())
        self._has_gaps, self._inspector = variant.has_gaps, inspector

    def _require(self, valid: Tensor, problem: str, advice: str) -> None:
        self._inspector.require(all_last(valid, self._nesting), problem, advice)

    def _may_not_be_finite(self, values: Tensor) -> bool:
        return values.is_floating_point()

    def _may_have_gaps(self, data: Tensor) -> bool:
        if not (data.is_floating_point() and data.numel()):
            return False
        if not self._has_gaps:
            self._inspector.require((data.abs() < math.inf).all(), "The data had a gap", ".")
        return self._has_gaps

    def _may_rule_out(self, law: Any, log_p: Tensor) -> bool:
        return not _gaussian.is_gaussian(_gaussian.unwrap(law))
