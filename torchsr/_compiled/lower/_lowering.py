"""Turns a record into the scalar expressions of one candidate, and those into a kernel."""

import functools
import itertools
import math
import struct
from typing import Any

import numpy as np
import torch

from torchsr._compiled import _printing
from torchsr._compiled._unsupported import IN_THE_GRADIENT, Unsupported
from torchsr._compiled.backward._adjoint import Adjoint
from torchsr._compiled.code._graph import BOOL, F64, I64, REALS, Node, where
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.code._machine_code import MachineCode
from torchsr._compiled.lower._call import Call, common_dtype
from torchsr._compiled.lower._elements import Check, Elements, Operand, cast, type_of
from torchsr._compiled.lower._lanes import Guess, Mixed
from torchsr._compiled.lower._loops import Loops
from torchsr._compiled.record._format import BIND, COTANGENT, LOOP_ENTRIES, Number, Record, Ref
from torchsr._compiled.rules import _elementwise, _table
from torchsr._core import _torch_internals

# The count that is assumed, in estimating its cost, for a loop whose count depends on the data.
_USUAL_PASSES = 30


class Failed(Unsupported):
    """Lowering stopped at this entry of the record; -1 stands for its results."""

    def __init__(self, cause: Unsupported, entry: int, is_backward: bool) -> None:
        super().__init__(f"{IN_THE_GRADIENT * is_backward}{cause.reason}")
        self.is_backward = is_backward
        self.entry, self.may_be_misread = entry, isinstance(cause, Mixed)


class Lowered:
    """A lowered record: its scalar expressions, and the kernels that are compiled from them.

    Attributes:
        checks: in the order in which they are numbered.
        adjoint: the backward pass, if the record has one.
        varies_by_series, draws: whether a constant differs between series, and whether the step
            draws random numbers.
    """

    def __init__(self, record: Record, guess: Guess) -> None:
        self.record = record
        self._elements = elements = Elements(
            record.particles, record.batch, len(record.sizes) - 1, guess
        )
        self._loops = Loops(elements)
        self._origins: dict[int, int] = {}
        self._position, backward = -1, record.backward
        start = len(record.entries) if backward is None else backward.start
        try:
            self._lower_entries(0, start)
            self._entries = [
                elements.of_a_candidate(Operand(elements.codes(ref), ref.dtype))
                for ref in record.state
            ]
            self._require_exact_integers()
            (self._increment,) = elements.of_a_candidate(
                Operand(elements.codes(record.increment)[..., None], record.increment.dtype)
            )
            self.checks, self._costs = elements.checks.copy(), self._loops.costs()
            elements.is_backward = True
            self._lower_entries(start, len(record.entries))
            self.adjoint = backward and Adjoint(elements, backward, type_of(record.dtype))
        except Unsupported as cause:
            raise Failed(cause, self._position, elements.is_backward) from None
        self.has_lone_draws, self.varies_by_series = elements.has_lone_draws, bool(elements.tables)
        self.draws = any(entry.is_random for entry in record.entries)
        self._kernels: dict[bool, MachineCode] = {}

        sections = [*record.sizes, *map(len, elements.tables)]
        offsets = itertools.accumulate(sections[:-1], initial=8 * len(sections))
        self._header, self._tables = (
            struct.pack(f"{len(sections)}q", *offsets),
            b"".join(elements.tables),
        )

    def entry_of(self, check: int) -> int:
        """Which entry of the record a check belongs to."""
        return self._origins[check]

    def cost(self, numbers: list[float]) -> float:
        """About how many vector instructions a candidate takes, with these numbers."""
        return sum(
            cost * math.prod(numbers[n.position] if n else _USUAL_PASSES for n in counts)
            for counts, cost in self._costs.items()
        )

    def pool(self, numbers: list[float], constants: list[bytes]) -> bytes:
        """Pack the numbers and the constants into the one buffer that the kernel reads."""
        for constant, dtype, places in self._elements.repeats:
            values = np.frombuffer(constants[constant], f"u{dtype.itemsize}")[places]
            if (values != values[0]).any():
                raise Unsupported(
                    "it gives the particles different constants, as NumPy's random numbers would"
                )
        packed = struct.pack(f"{len(numbers)}d", *numbers)
        return b"".join([self._header, packed, *constants, self._tables])

    def kernel(self, with_remainders: bool) -> MachineCode:
        """The forward kernel. With remainders it writes a second row for each coordinate.

        That row holds what an integer loses in being rounded to floating point.
        """
        if with_remainders not in self._kernels:
            real, values = type_of(self.record.dtype), list(itertools.chain(*self._entries))
            rows = [value.to(real) for value in values]
            if with_remainders:
                rows += [
                    row.like(0) if value.type in REALS else (value.to(I64) - row.to(I64)).to(real)
                    for value, row in zip(values, rows, strict=True)
                ]
            increment, strict = self._increment.to(real), self.record.strict
            for check in self.checks:
                increment = where(check.valid, increment, math.nan)
            if any(entry.name == BIND for entry in self.record.entries):
                # A candidate's own parameters may be invalid, which is no fault of the model's.
                increment = where(increment < math.inf, increment, -math.inf)
            reported = [check.valid for check in self.checks if strict]
            self._kernels[with_remainders] = self._elements.candidate.kernel(
                rows, increment, reported
            )
        return self._kernels[with_remainders]

    def _lower_entries(self, first: int, last: int) -> None:
        for self._position in range(first, last):
            name, op, args, kwargs, results = self.record.entries[self._position]
            self._lower(Call(self._elements, name, op, args, dict(kwargs), results))
            new_checks = range(len(self._origins), len(self._elements.checks))
            self._origins.update(dict.fromkeys(new_checks, self._position))
        self._position = -1

    def _lower(self, call: Call) -> None:
        found: Any
        if call.name == "source":
            found = self._source(call.args, call.results[0])
        elif call.name in LOOP_ENTRIES:
            found = self._loops.lower(call, self._position)
        elif call.name == BIND:
            found = self._bind(call.args[0], call.results)
        elif call.name == "require":
            found = self._require(*call.args)
        elif call.name in _elementwise.FUNCTIONS:
            found = _apply_elementwise(call)
        elif 0 in (call.results[0].shape if call.results else ()):
            found = []
        else:
            found = _table.RULES[call.name](call)
        for ref in call.results:
            self._elements.codes(ref)
        for ref, codes in zip(
            call.results, found if type(found) is list else [found], strict=False
        ):
            self._elements.write(ref, codes)

    def _source(self, origin: tuple, ref: Ref) -> np.ndarray:
        """The codes of an input of the kernel: parents, data, the time or a cotangent."""
        elements, (slot, first, *rest) = self._elements, origin
        candidate, real = elements.candidate, type_of(self.record.dtype)
        if slot == COTANGENT:
            rows = [None] if first is None else range(first, first + ref.shape[-1])
            nodes = [cast(candidate.cotangent(row, real), ref.dtype) for row in rows]
            return elements.encode(nodes, elements.lanes.candidates[..., None])
        if slot == Frame.CLOCK:
            return elements.encode(cast(candidate.slot(slot).load(first, F64), ref.dtype))
        columns = range(first, first + ref.shape[-1])
        if slot != Frame.PARTICLES:
            nodes = [elements.stored(candidate.slot(slot), d, ref.dtype) for d in columns]
            is_shared = ref.shape[:-1] != elements.lanes.batch
            codes = elements.encode(nodes, 0 if is_shared else elements.lanes.series[..., None])
            elements.note_data(ref, codes)
            return codes
        nodes = [candidate.parent(d, real) for d in columns]
        if not ref.dtype.is_floating_point:
            remainders = [candidate.parent(rest[0] + d, real).to(I64) for d in columns]
            nodes = [node.to(I64) + lost for node, lost in zip(nodes, remainders, strict=True)]
        nodes = [cast(node, ref.dtype) for node in nodes]
        return elements.encode(nodes, elements.lanes.candidates[..., None])

    def _bind(self, values: Ref, parameters: tuple[Ref, ...]) -> list[np.ndarray]:
        """Give parameters each candidate's own `values`. They are in lane 0, so they broadcast."""
        elements = self._elements
        nodes = iter(elements.of_a_candidate(Operand(elements.codes(values), values.dtype)))
        return [
            elements.encode(list(itertools.islice(nodes, math.prod(ref.shape)))).reshape(ref.shape)
            for ref in parameters
        ]

    def _require(self, valid: Ref, problem: str, advice: str) -> list[np.ndarray]:
        def note(node: Node) -> Node:
            self._elements.checks.append(Check(node, problem, advice))
            return node

        self._elements.map(note, Operand(self._elements.codes(valid), torch.bool))
        return []

    def _require_exact_integers(self) -> None:
        """Two rows of float32 hold 48 bits, and a packed state 53."""
        bits = 48 if self.record.dtype == torch.float32 else 53
        message = (
            f"The state has an integer over 2^{bits}",
            ", which the compiled engine cannot hold.",
        )
        for value in itertools.chain(*self._entries):
            if value.type == I64:
                self._elements.checks.append(
                    Check((value <= 2**bits) & (value >= -(2**bits)), *message)
                )


def _apply_elementwise(call: Call) -> np.ndarray:
    name, result = call.name, call.results[0]
    given = [*call.args, *call.kwargs.values()]
    places = [i for i, value in enumerate(given) if isinstance(value, Ref | Number | bool)]
    places += [i for i, v in enumerate(given) if type(v) is int and abs(v) >= 2**53]
    dtype = result.dtype
    if name in _elementwise.PREDICATES or (call.op._schema.is_mutable and name in _ARITHMETIC):
        dtype = common_dtype(given[0], given[:2][-1])
    if dtype == torch.bool and name not in _elementwise.LOGICAL:
        dtype = torch.int64
    condition = {"where": 0, "masked_fill": 1}.get(name)

    def function(*nodes: Node) -> Node:
        values = list(given)
        for place, node in zip(places, nodes, strict=True):
            values[place] = node
        if name in _elementwise.DIVISIONS and values[1].type == I64:
            call.require(values[1].ne(0), "ZeroDivisionError", RuntimeError)
        keywords = dict(zip(call.kwargs, values[len(call.args) :], strict=True))
        node = _elementwise.FUNCTIONS[name](*values[: len(call.args)], **keywords)
        return node if node.type == BOOL == type_of(result.dtype) else cast(node, result.dtype)

    operands = [call.operand(given[i], torch.bool if i == condition else dtype) for i in places]
    return call.elements.map(function, *operands)


# In place, these still compute in their arguments' common type.
_ARITHMETIC = ("add", "sub", "mul", "div")


@functools.lru_cache(maxsize=256)
def _attempt(record: Record) -> Lowered | Failed:
    """Lower a record, with ever bolder guesses about its lanes. This is the kernel cache."""
    _printing.show("record", lambda: _printing.record_lines(record))
    # A user's default device must not reach the tensors of codes.
    with _torch_internals.without_function_modes(), _torch_internals.without_dispatch_modes():
        failures = []
        for guess in Guess if len(record.batch) > 1 else list(Guess)[: Guess.SOME_BATCH_AXES]:
            try:
                return Lowered(record, guess)
            except Failed as failure:
                failures.append(failure)
        return max(failures, key=lambda failure: failure.is_backward)


def lower(record: Record) -> Lowered:
    """Lower a record, or raise `Failed`. Both outcomes are cached."""
    outcome = _attempt(record)
    if isinstance(outcome, Failed):
        raise outcome.with_traceback(None)
    return outcome
