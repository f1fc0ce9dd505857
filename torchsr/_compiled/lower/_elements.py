"""Follows which scalar each element of a recorded tensor is.

Every traced storage gets an integer *code* for each element. Views and copies move the
codes as they move the values, so they need no rules. A code is either

- 0 for zero, which is what operations pad with;
- a node and its *lane*: whose value it is. `_lanes` has the kinds; or
- negative, for an element of a constant: which constant, and where in it.

All lanes must end up with the same nodes, and no operation may combine two lanes. That is what
lets the code for one candidate stand for the whole step.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._graph import BOOL, F32, F64, I32, I64, REALS, Node, where
from torchsr._compiled.code._kernel import Candidate, Frame
from torchsr._compiled.lower._lanes import LANE_BITS, Guess, Lanes, Mixed
from torchsr._compiled.record._format import Number, Ref

# The wait for LLVM grows faster than the code does, while the gain over BLAS shrinks.
MOST_NODES = 20_000
TOO_LARGE = f"a candidate takes over {MOST_NODES:,} operations, as in a wide network or a long loop"

_TYPES = {torch.bool: BOOL, torch.float32: F32, torch.float64: F64}
_STORED = {torch.bool: "i8", torch.uint8: "i8", torch.int8: "i8", torch.int16: "i16"}
_STORED |= {torch.int32: I32, torch.int64: I64, torch.float32: F32, torch.float64: F64}
_OFFSET_BITS = 40


class Operand(NamedTuple):
    """An argument of `Elements.map`: codes, to be read as `dtype`.

    The mapped function gets the last `core` axes whole, as in a NumPy gufunc. With no dtype the
    codes belong to one constant, and the function gets offsets into it in place of values.
    """

    codes: np.ndarray
    dtype: torch.dtype | None
    core: int = 0


class Check(NamedTuple):
    """A condition that a candidate must meet. With no `exception`, a failure is a `ModelFault`."""

    valid: Node
    problem: str
    advice: str
    exception: type[Exception] | None = None


def type_of(dtype: torch.dtype) -> str:
    if dtype not in _STORED:
        raise Unsupported(f"it computes in {dtype}")
    return _TYPES.get(dtype, I64)


def cast(node: Node, dtype: torch.dtype) -> Node:
    """Convert as torch does. All integers are held in 64 bits."""
    target = type_of(dtype)
    if target == I64 and node.type in REALS:
        node = where(abs(node) < 2.0**63, node, -(2.0**63))
    node = node.to(target)
    if target != I64 or dtype == torch.int64:
        return node
    return node & 0xFF if dtype == torch.uint8 else node.to(_STORED[dtype]).to(I64)


class Elements:
    """The codes of one record's tensors, for `particles` dummies in each series of `batch`.

    The kernel finds the constants in one pool. It starts with a table of the byte offsets of its
    `sections`: the Python numbers, each constant, and any tables that are added here.

    Attributes:
        has_lone_draws: whether some draw has no axis for the particles.
        is_backward: whether the record has come to its backward pass.
        tables: for constants that vary by series, each series' offset from the first series' value.
        repeats: `(constant, dtype, places [particles, n])` whose values must not vary by particle.
        checks: one for each thing that can go wrong.
    """

    def __init__(
        self, particles: int, batch: tuple[int, ...], num_constants: int, guess: Guess
    ) -> None:
        self.lanes = Lanes(particles, batch)
        self._num_constants, self._guess = num_constants, guess
        self.candidate = Candidate()
        self.graph = self.candidate.graph
        self._storages: dict[int, tuple[np.ndarray, torch.dtype]] = {}
        self._data: dict[int, np.ndarray] = {}
        self._dtypes: dict[int, torch.dtype] = {}
        self.has_lone_draws = self.is_backward = False
        self._is_cotangent = bytearray(1)  # By a code's node, after that of zero.
        self.tables: dict[bytes, int] = {}
        self.repeats: list[tuple[int, torch.dtype, np.ndarray]] = []
        self.checks: list[Check] = []

    def codes(self, ref: Ref) -> np.ndarray:
        """The codes of a tensor. For a traced one this is a writable view."""
        if ref.storage < 0:
            self._dtypes[~ref.storage] = ref.dtype
            # Axis by axis, since a few elements of a large constant may lie far apart.
            codes = np.array(~((~ref.storage << _OFFSET_BITS) + ref.offset), np.int64)
            for size, stride in zip(ref.shape, ref.strides, strict=True):
                steps = np.arange(size if stride else 1, dtype=np.int64) * stride
                codes = codes[..., None] - steps
            return np.broadcast_to(codes, ref.shape)
        storage, dtype = self._storages.setdefault(
            ref.storage, (np.zeros(ref.extent, np.int64), ref.dtype)
        )
        if dtype != ref.dtype:
            raise Unsupported("it views a tensor as another dtype")
        strides = [storage.itemsize * stride for stride in ref.strides]
        return np.lib.stride_tricks.as_strided(storage[ref.offset :], ref.shape, strides)

    def write(self, ref: Ref, codes: np.ndarray) -> None:
        self.codes(ref)[...] = codes

    def note_data(self, ref: Ref, codes: np.ndarray) -> None:
        """Remember that these `codes` `[..., D]` load one row of the step's data, in order."""
        self._data[ref.storage] = np.broadcast_to(codes, ref.shape)

    def data_follows(self, ref: Ref, codes: np.ndarray, count: int) -> bool:
        """Whether `ref` still holds a row of data, with `count` more after each of its `codes`."""
        rows = self._data.get(ref.storage)
        if rows is None or not np.array_equal(rows.ravel(), self._storages[ref.storage][0]):
            return False
        return bool(np.isin(codes, rows[..., : max(rows.shape[-1] - count, 0)]).all())

    def encode(self, nodes: Any, lanes: np.ndarray | int = 0) -> np.ndarray:
        """The codes of a node or an array of nodes, in the given lanes."""
        nodes = np.asarray(nodes, dtype=object)
        numbers = [node.number + 1 for node in nodes.flat]
        return np.array(numbers, np.int64).reshape(nodes.shape) << LANE_BITS | lanes

    def decode(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' numbers, with -1 for zero, and their lanes."""
        return (codes >> LANE_BITS) - 1, codes & (1 << LANE_BITS) - 1

    def only_cotangents(self, codes: np.ndarray) -> np.ndarray:
        """`codes`, with zero for each element that does not depend on a cotangent."""
        if not self.is_backward:
            return np.zeros_like(codes)
        new = self.graph.nodes[len(self._is_cotangent) - 1 :]
        self._is_cotangent.extend(node.is_cotangent for node in new)
        flags = np.frombuffer(bytes(self._is_cotangent), bool)
        return np.where(flags[np.maximum(codes, 0) >> LANE_BITS], codes, 0)

    def cotangents(self, ref: Ref) -> list[Node | None]:
        """The nodes along the last axis of `ref`, which all lanes must share. None means zero."""
        numbers = self.decode(self.only_cotangents(self.codes(ref)))[0].reshape(-1, ref.shape[-1])
        if (numbers != numbers[0]).any():
            raise Mixed
        return [None if number < 0 else self.graph.nodes[number] for number in numbers[0]]

    def of_a_candidate(self, operand: Operand) -> list[Node]:
        """One candidate's D nodes, from an operand that broadcasts to `[particles, *batch, D]`."""
        nodes = list[Node]()

        def note(node: Node) -> Node:
            nodes.append(node)
            return node

        self.map(note, operand, lanes=self.lanes.candidates[..., None])
        return nodes

    def follows_candidates(self, codes: np.ndarray) -> bool:
        """Whether any of these elements belongs to a single particle."""
        return bool(((codes > 0) & self.lanes.follow_particles(codes)).any())

    def number(self, number: Number) -> Node:
        return self._section(0).load(number.position, F64)

    def read(self, constant: int, place: Node) -> Node:
        """Load the element of a constant at offset `place`."""
        return self.stored(self._section(1 + constant), place, self._dtypes[constant])

    def stored(self, address: Node, place: Node | int, dtype: torch.dtype) -> Node:
        type_of(dtype)
        return cast(address.load(place, _STORED[dtype]), dtype)

    def map(
        self, function: Callable[..., Any], *operands: Operand, lanes: np.ndarray | None = None
    ) -> np.ndarray:
        """Apply `function` to nodes, once for each element of one lane of the broadcast operands.

        It returns a node, or an array of them that becomes the result's last axes. `lanes` is for
        a result that belongs to candidates whatever the operands are.
        """
        outer = [op.codes.shape[: op.codes.ndim - op.core] for op in operands]
        shape = np.broadcast_shapes(*outer, () if lanes is None else lanes.shape)
        cores = [op.codes.shape[len(axes) :] for op, axes in zip(operands, outer, strict=True)]
        tables = [
            op.codes.reshape(math.prod(axes), math.prod(core))
            for op, axes, core in zip(operands, outer, cores, strict=True)
        ]
        rows = [
            np.broadcast_to(np.arange(math.prod(axes)).reshape(axes), shape).ravel()
            for axes in outer
        ]
        owners = [self.lanes.joint(np.where(t < 0, 0, t & (1 << LANE_BITS) - 1).T) for t in tables]
        given = [] if lanes is None else [np.broadcast_to(lanes, shape).ravel()]
        lane = self.lanes.joint(np.stack([*map(np.take, owners, rows), *given]))
        todo = self._with_cotangents(tables, rows, lane) if self.is_backward else None
        if todo is None and self._guess and not self.lanes.follow_particles(lane).all():
            with contextlib.suppress(Mixed):
                lane = self.lanes.joint(
                    np.stack([lane, self.lanes.guessed(shape, lane, self._guess)])
                )

        result, todo = None, np.arange(len(lane)) if todo is None else todo
        kinds = list(self.lanes.groups(lane[todo]))
        if any(len(groups) > MOST_NODES for groups in kinds):
            raise Unsupported(TOO_LARGE)
        for group in itertools.chain(*kinds):
            members = todo[group.ravel()]
            arguments = [
                self._resolved(table[row[members]], group.shape, op.dtype, core)
                for op, table, row, core in zip(operands, tables, rows, cores, strict=True)
            ]
            codes = self.encode(function(*arguments))
            if result is None:
                result = np.zeros((len(lane), *codes.shape), np.int64)
            result[members] = codes | lane[members].reshape(-1, *[1] * codes.ndim)
            if len(self.graph.nodes) > MOST_NODES:
                raise Unsupported(TOO_LARGE)
        return np.zeros(shape, np.int64) if result is None else result.reshape(shape + codes.shape)

    def _with_cotangents(
        self, tables: list[np.ndarray], rows: list[np.ndarray], lane: np.ndarray
    ) -> np.ndarray | None:
        """The elements that read a cotangent, if any do. By linearity, the others are then zero."""
        least = np.full(len(lane), nobody := 1 << LANE_BITS, np.int64)
        for table, row in zip(map(self.only_cotangents, tables), rows, strict=True):
            lanes = np.where(table > 0, self.decode(table)[1], nobody)
            least = np.minimum(least, lanes.min(1, initial=nobody)[row])
        # A cotangent's lane says whom it is summed over, so it must stay as it is.
        if (least < lane).any():
            raise Mixed
        return found if len(found := np.flatnonzero(least < nobody)) else None

    def _resolved(
        self,
        codes: np.ndarray,
        lanes: tuple[int, ...],
        dtype: torch.dtype | None,
        core: tuple[int, ...],
    ) -> Any:
        """The nodes that the columns of `codes` `[L, n]` stand for, in `lanes` of that shape."""
        identities = np.where(codes < 0, codes >> _OFFSET_BITS, codes >> LANE_BITS)
        if (identities != identities[0]).any():
            raise Mixed
        nodes, varies = np.empty(codes.shape[1], dtype=object), (codes != codes[0]).any(0)
        for j, identity in enumerate(identities[0].tolist()):
            if identity >= 0:
                zero = self.graph.literal(0, type_of(dtype or torch.int64))
                node = self.graph.nodes[identity - 1] if identity else zero
            else:
                column = codes[:, j].reshape(lanes) if varies[j] else codes[:1, j]
                place = self._place(~identity, ~column & (1 << _OFFSET_BITS) - 1, dtype is None)
                node = place if dtype is None else self.read(~identity, place)
            nodes[j] = node if dtype is None else cast(node, dtype)
        return nodes.reshape(core)[()]

    def _place(self, constant: int, places: np.ndarray, is_table: bool) -> Node:
        """The offset at which the kernel reads a constant, from those at which the dummies did."""
        first = self.graph.literal(int(places.flat[0]), I64)
        if places.size == 1:
            return first
        places = np.broadcast_to(places, (len(places), *self.lanes.batch)).reshape(len(places), -1)
        if (places != places[0]).any():
            if is_table:
                raise Mixed
            self.repeats.append((constant, self._dtypes[constant], places))
        distances = places[0] - places[0, 0]
        if not distances.any():
            return first
        table = self.tables.setdefault(distances.tobytes(), len(self.tables))
        series = self.candidate.slot(Frame.SERIES)
        return first + self._section(1 + self._num_constants + table).load(series, I64)

    def _section(self, number: int) -> Node:
        pool = self.candidate.slot(Frame.CONSTANTS)
        return pool + pool.load(number, I64)
