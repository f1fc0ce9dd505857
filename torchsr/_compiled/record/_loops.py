"""Records `step.repeat` as a loop: one pass of its body, between a `LOOP` and an `END_LOOP` entry.

That is right only if every pass does the same. So the body is run until two passes in a row give
the same record. If they do not, or if Python needs the value of `i`, the step is refused. A short
loop can then be unrolled in another trace.
"""

import collections
import types
from collections.abc import Callable, ValuesView
from typing import Any

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.backward._loops import join_to_autograd
from torchsr._compiled.record._clock import Dial
from torchsr._compiled.record._counter import Counter
from torchsr._compiled.record._format import END_LOOP, LOOP, Number
from torchsr._compiled.record._recorder import SIDE_EFFECT, Mark, Recorder
from torchsr._core import _torch_internals
from torchsr._step import _repetition
from torchsr._step._repetition import Passes

# A longer loop would take long to record, only to be too large for a kernel.
_MOST_UNROLLED = 200
_CONTAINERS, _NUMBERS = (list, set, collections.deque, ValuesView), (int, float)


class LoopRecorder:
    """Runs a step's loops while it is traced, as `Laws.looping`.

    The bodies in `unrolled` run pass by pass. Any other that is short enough to unroll is appended
    to `short` as it begins and as it ends, so that the last one is the nearest to a failure.
    """

    def __init__(
        self, recorder: Recorder, dial: Dial, unrolled: frozenset[Any], short: list[Any]
    ) -> None:
        self._recorder, self._dial, self._unrolled, self._short = recorder, dial, unrolled, short
        self._copies = 1  # The product of the counts of the enclosing unrolled loops.

    def __call__(self, passes: Passes) -> list[Tensor]:
        code = _code_of(passes.body)
        is_fixed = not (passes.can_stop or isinstance(passes.count, Tensor))
        is_short = is_fixed and passes.count * self._copies <= _MOST_UNROLLED
        if is_fixed and (not passes.count or (is_short and code in self._unrolled)):
            outer, self._copies = self._copies, self._copies * passes.count
            results, self._copies = _repetition.run(passes), outer
            return results
        self._short += [code] * is_short
        refusals: list[Unsupported] = []
        try:
            results = self._record(passes, refusals)
        except (Unsupported, Exception) as failure:
            if not refusals:
                raise
            raise refusals[0] from failure
        if refusals:
            raise refusals[0]
        self._short += [code] * is_short
        return results

    def _record(self, passes: Passes, refusals: list[Unsupported]) -> list[Tensor]:
        recorder, initial = self._recorder, passes.carried
        if isinstance(passes.count, Tensor):
            count: Any = recorder.ref(passes.count)
        else:  # As a number of the model's, so that all counts share a kernel.
            count = Number(len(recorder.numbers), int)
            recorder.numbers.append(passes.count)
        arguments = count, passes.can_stop, tuple(map(recorder.ref, initial))
        forms = [(part.shape, part.dtype) for part in initial]
        needs = [part.requires_grad and torch.is_grad_enabled() for part in initial]
        start, num_columns, before = recorder.mark(), len(self._dial.columns), None
        while True:
            variables, first_node = _variables(passes.body), _torch_internals.next_node_number()
            index, *carried = recorder.results_of(LOOP, arguments, [((), torch.int64), *forms])
            carried = [part.requires_grad_(need) for part, need in zip(carried, needs, strict=True)]
            with recorder.in_a_body(start):
                updated = passes.advance(carried, Counter(index, refusals), None)
            refs = tuple(map(recorder.ref, updated))
            found = self._since(start), refs
            # An entry may come to need a gradient only after several passes.
            now = [need or part.requires_grad for need, part in zip(needs, updated, strict=True)]
            # The first pass may fill a cache, as a distribution's lazy property does.
            if before and (before != found or _variables(passes.body) != variables):
                raise Unsupported(SIDE_EFFECT, _place_of(passes.body))
            if before:
                break
            before, needs = found if now == needs else None, now
            recorder.rewind(start)
            del self._dial.columns[num_columns:]
        recorder.end_storages(start)
        results = recorder.results_of(END_LOOP, refs, forms)
        if not any(needs):
            return results
        return join_to_autograd(
            recorder, start.entries, first_node, initial, carried, updated, results
        )

    def _since(self, start: Mark) -> tuple:
        recorder = self._recorder
        numbers = repr(recorder.numbers[start.numbers :])
        return recorder.entries[start.entries :], numbers, recorder.constants[start.constants :]


def _code_of(body: Callable[..., Any]) -> Any:
    """A key for a body that is the same at each call of the method that defines it."""
    return getattr(getattr(body, "func", body), "__code__", type(body))


def _place_of(body: Callable[..., Any]) -> str | None:
    code = _code_of(body)
    if not isinstance(code, types.CodeType):
        return None
    return f"{code.co_filename}:{code.co_firstlineno}, in {code.co_name}"


def _variables(body: Callable[..., Any]) -> list[Any]:
    """A shallow snapshot of a body's closure, enough to notice a counter or an `append`."""
    found: list[Any] = []
    for cell in getattr(body, "__closure__", None) or ():
        try:
            value = cell.cell_contents
        except ValueError:  # It has no value yet.
            value = None
        parts = getattr(value, "__dict__", value) if not isinstance(value, Tensor) else ()
        parts = parts.values() if isinstance(parts, dict) else parts
        parts = list(parts) if isinstance(parts, _CONTAINERS) else []
        found += [repr(each) if type(each) in _NUMBERS else id(each) for each in (value, *parts)]
    return found
