"""Records the tensor operations of one step, as it runs on a few dummy particles.

A tensor is *traced* if it depends on the particles, the step's data or a draw. Operations on other
tensors just run, in torch, and their results are the step's constants. The record holds no values,
so it is the same whatever the parameters are, and serves as the key to the machine code.

Tensors are identified by their storage. So views need no entry, and writing through one works.
"""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Ambiguous, NeedsGradients, Unsupported
from torchsr._compiled.record import _rewrites
from torchsr._compiled.record._bytes import bytes_of
from torchsr._compiled.record._dummies import Traced, dummy, marked
from torchsr._compiled.record._format import BIND, Entry, Number, Ref
from torchsr._compiled.record._operation_kinds import Kind, about
from torchsr._compiled.rules import _draws, _elementwise, _table
from torchsr._core import _torch_internals
from torchsr._core._frames import running_method, users_line
from torchsr._core._modes import ThreadMode
from torchsr._core._torch_internals import storage_address

if TYPE_CHECKING:
    from torchsr._compiled.record._belongings import Belongings

SIDE_EFFECT = "the body of step.repeat changes something outside it"
# Their integer arguments choose what they do.
_WITH_OPTIONS = ("multinomial", "binary_cross_entropy_with_logits")


def _tensors(arguments: Any) -> list[Tensor]:
    found = []
    for argument in arguments:
        if isinstance(argument, Tensor):
            found.append(argument)
        elif type(argument) in (list, tuple):
            found += [item for item in argument if isinstance(item, Tensor)]
    return found


def written_by(op: Any, args: Any, kwargs: Any) -> list[Tensor]:
    return _tensors(
        args[place] if place < len(args) else kwargs.get(argument.name)
        for place, argument in enumerate(op._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    )


class Mark(NamedTuple):
    """A point in a recording, as the lengths of the recorder's lists."""

    entries: int
    numbers: int
    constants: int
    storages: int


class Recorder(ThreadMode):
    """A dispatch mode that records each operation on a traced tensor.

    Attributes:
        entries: the record.
        places: with `locate`, the method and the user's line for each entry.
        numbers, constants: the values that the entries' `Number`s and constant `Ref`s stand for.
        tensors: the one behind each of `constants`.
        alarms: the library's own gradient hooks, which a backward pass must call.
        is_forward: false once the backward pass is being recorded.
        backward_place: with `locate`, the place of the operation that is being differentiated.
        dummies: how many particles the step is run on.
        belongings: the user's objects, which save a tensor's values before it is overwritten.
    """

    belongings: "Belongings"

    def __init__(self, watch_gradients: bool, locate: bool) -> None:
        self._watch_gradients, self._locate = watch_gradients, locate
        self.entries: list[Entry] = []
        self.places: list[tuple[str, str | None]] = []
        self.numbers: list[float] = []
        self.constants: list[bytes] = []
        self.tensors: list[Tensor] = []
        self.alarms: list[Any] = []
        self.is_forward = True
        self.backward_place: tuple[str, str | None] = "observation", None
        self._node_places: dict[int, tuple[str, str | None]] = {}
        self.dummies = 0
        self._traced: dict[int, int] = {}
        self._alive: list[Tensor] = []
        self._temporary: set[int] = set()
        # The storages of loops' bodies that have ended, and the tensors that keep them apart.
        self._gone: dict[int, Tensor] = {}
        self._body: Mark | None = None
        self._own_constants: set[int] = set()
        self._bound: list[tuple[Tensor, type]] = []

    def source(self, origin: tuple, shape: Any, dtype: torch.dtype) -> Tensor:
        """A traced tensor, whose values the kernel will find at `origin`."""
        return self.results_of("source", origin, [(shape, dtype)])[0]

    def results_of(self, name: str, args: tuple, forms: list[tuple[Any, Any]]) -> list[Tensor]:
        """Record an entry that is not torch's, and return dummies of these shapes and dtypes."""
        with _torch_internals.without_dispatch_modes():
            tensors = [dummy(shape, dtype) for shape, dtype in forms]
        self.note(name, None, args, (), tuple(map(self._adopt, tensors)))
        return tensors

    def bind(self, parameters: list[Tensor], values: Tensor) -> None:
        """For the rest of the step, `parameters` hold each candidate's own `values` `[..., P]`.

        They keep their shapes, so the model uses them as it always does. Since they are known by
        their storage, that also holds for any view or other name of them.
        """
        results = []
        for parameter in parameters:
            size = parameter.numel() * parameter.element_size()
            if self.is_traced(parameter) or parameter.untyped_storage().nbytes() != size:
                raise Unsupported("a parameter shares its memory with another tensor")
            self._bound.append((parameter, type(parameter)))
            results.append(self._adopt(parameter))
        self.note(BIND, None, (self.ref(values),), (), tuple(results))

    def release(self) -> None:
        """Undo `bind`, so that the parameters are ordinary tensors again."""
        for parameter, kind in self._bound:
            parameter.__class__ = kind

    def mark(self) -> Mark:
        return Mark(len(self.entries), len(self.numbers), len(self.constants), len(self._alive))

    def rewind(self, mark: Mark) -> None:
        """Take back all that was recorded since `mark`."""
        del self.entries[mark.entries :], self.places[mark.entries :], self.numbers[mark.numbers :]
        del self.constants[mark.constants :], self.tensors[mark.constants :]
        self.end_storages(mark)
        del self._alive[mark.storages :]

    def end_storages(self, mark: Mark) -> None:
        """Forbid further reads of the tensors made since `mark`, which belong to a loop's body."""
        self._gone.update({storage_address(each): each for each in self._alive[mark.storages :]})

    @contextlib.contextmanager
    def in_a_body(self, mark: Mark) -> Iterator[None]:
        """Within this, no tensor from before `mark` may be written to."""
        outer = self._body, self._own_constants
        self._body, self._own_constants = mark, set()
        try:
            yield
        finally:
            self._body, self._own_constants = outer

    def is_traced(self, tensor: Tensor) -> bool:
        return storage_address(tensor) in self._traced

    def ref(self, tensor: Tensor) -> Ref:
        """Describe a tensor. A constant's values are copied now, as it may be written to later."""
        shape, strides = tensor.shape, tensor.stride()
        storage = self._traced.get(storage_address(tensor))
        if self._gone and self.is_forward and storage_address(tensor) in self._gone:
            if 0 not in shape:
                raise Unsupported(SIDE_EFFECT, users_line())
            return self.ref(dummy(shape, tensor.dtype))
        if storage is not None:
            return Ref(storage, shape, strides, tensor.storage_offset(), tensor.dtype)
        if not tensor.is_cpu or _torch_internals.is_lazy(tensor):
            raise Unsupported("it uses a tensor that is not plainly stored", users_line())
        self._check_constant(tensor)
        self.constants.append(bytes_of(tensor))
        self.tensors.append(tensor)
        return Ref(-len(self.constants), shape, strides, 0, tensor.dtype)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kind, writes = about(op)
        kwargs = kwargs or {}
        if kind is Kind.COMPOSITE:
            with self:
                return op.decompose(*args, **kwargs)
        if kind is Kind.VIEW and storage_address(args[0]) in self._traced:
            result = op(*args, **kwargs)
            for view in result if type(result) in (list, tuple) else [result]:
                view.__class__ = Traced
            return result
        tensors = _tensors((*args, *kwargs.values()) if kwargs else args)
        traced = [storage_address(tensor) in self._traced for tensor in tensors]
        if writes and self._body and kind is not Kind.VIEW and tensors:
            self._check_write_in_a_body(tensors[0], self._body)
        if kind is Kind.SHAPE_ONLY or not (kind is Kind.RANDOM or True in traced):
            return self._constant(op, name, kind, args, kwargs, tensors)
        if kind is Kind.UNKNOWN or (kind is Kind.RANDOM and name not in _table.RULES):
            return self._decomposed(op, args, kwargs)
        if kwargs.get("generator") or any(isinstance(arg, torch.Generator) for arg in args):
            raise Unsupported("it draws from a generator of its own", users_line())

        if writes and not traced[0]:
            self._begin_tracing(args[0])
        plain = kind in (Kind.ELEMENTWISE, Kind.RANDOM) and name not in _WITH_OPTIONS
        arguments = tuple([self._encoded(arg, plain) for arg in args])
        if kind is Kind.INDEXING or name == "pow":
            arguments = self._with_fixed_values(name, args, arguments)
        keywords = tuple([(key, self._encoded(value, plain)) for key, value in kwargs.items()])
        if kind is Kind.CHECK:
            self.note(name, op, arguments, keywords, ())
            return torch.ones((), dtype=torch.bool, device="cpu") if op._schema.returns else None
        if writes:
            self.note(name, op, arguments, keywords, arguments[:1])
            return args[0]
        if kind is Kind.RANDOM:
            result = dummy(*_draws.shape_of_draws(name, args, kwargs))
        else:
            result = op(*(self._in_range(name, args) if kind is Kind.INDEXING else args), **kwargs)
        results = result if type(result) in (list, tuple) else [result]
        self.note(name, op, arguments, keywords, tuple([self._adopt(part) for part in results]))
        return result

    def _constant(
        self, op: Any, name: str, kind: Kind, args: Any, kwargs: Any, tensors: list[Tensor]
    ) -> Any:
        """Run an operation that reads no traced values. Its result is a constant."""
        if kind is not Kind.SHAPE_ONLY:
            for tensor in tensors:
                self._check_constant(tensor)
        if op._schema.is_mutable and kind is not Kind.VIEW:
            for tensor in written_by(op, args, kwargs):
                if not self._is_the_steps_own(tensor):
                    self.belongings.note_write(tensor)
        result = op(*args, **kwargs)
        if kind is not Kind.VIEW and isinstance(result, Tensor):
            if "empty" in name:
                result.zero_()
            if not op._schema.is_mutable:
                self._temporary.add(storage_address(result))
                self._own_constants.add(storage_address(result))
        return result

    def _is_the_steps_own(self, tensor: Tensor) -> bool:
        """Whether its memory was made within the step. A new tensor may lie in an old array."""
        if storage_address(tensor) not in self._temporary:
            return False
        with _torch_internals.without_function_modes():
            return tensor.untyped_storage().resizable() or not self.belongings.may_share(tensor)

    def _check_write_in_a_body(self, tensor: Tensor, start: Mark) -> None:
        address = storage_address(tensor)
        is_own = address in self._own_constants or self._traced.get(address, -1) >= start.storages
        if not is_own:
            raise Unsupported(SIDE_EFFECT, users_line())

    def _check_constant(self, tensor: Tensor) -> None:
        if type(tensor) is Traced:
            raise Unsupported("it keeps a tensor from one step to the next", users_line())
        # What a proposal differentiates for its own purposes is made within the step.
        is_given = self._watch_gradients and tensor.requires_grad
        if is_given and storage_address(tensor) not in self._temporary:
            raise NeedsGradients

    def _decomposed(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Record an operation that has no rule, as simpler ones."""
        name = op.overloadpacket.__name__
        if name == "_local_scalar_dense":
            raise Unsupported("it reads a tensor's values in Python, as a number", users_line())
        failure = Unsupported(f"it uses the operation `{name}`", users_line())
        if (rewrite := _rewrites.rewrite(op)) is None:
            raise failure
        if _rewrites.depends_on_the_count(op, args, self.dummies):
            raise Ambiguous(f"`{name}` takes another axis for the particles'", users_line())
        # The backward pass stops at these, though the simpler operations may read only their views.
        for tensor in _tensors(args):
            if self.is_forward and tensor.requires_grad:
                self.ref(tensor)
        try:
            with self:
                return rewrite(*args, **kwargs)
        except (Unsupported, Exception):
            if _rewrites.is_ours(op):
                raise
            raise failure from None

    def note(self, *entry: Any) -> None:
        self.entries.append(Entry(*entry))
        if self._locate and self.is_forward:
            self.places.append(place := (running_method(), users_line()))
            # Autograd makes an operation's node just before the operation gets here.
            self._node_places.setdefault(_torch_internals.next_node_number() - 1, place)
        elif self._locate:
            self.places.append(self.backward_place)

    def begin_node(self, node: Any) -> None:
        """The operations that follow are those of this node of the backward pass."""
        if self._locate:
            number = _torch_internals.node_number(node)
            self.backward_place = self._node_places.get(number, self.backward_place)

    def _adopt(self, tensor: Tensor) -> Ref:
        """Mark a tensor's storage as traced."""
        number = self._traced[storage_address(tensor)] = len(self._alive)
        self._alive.append(marked(tensor))
        return Ref(number, tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype)

    def _begin_tracing(self, tensor: Tensor) -> None:
        """Traced values are about to be written into a constant, as into `torch.zeros(...)`."""
        if not self._is_the_steps_own(tensor):
            reason = "it writes to a tensor or an array that outlives the step"
            raise Unsupported(reason, users_line())
        whole = self._whole(tensor)
        before = self.ref(whole)
        whole.copy_(dummy((), whole.dtype))
        self.note("clone", None, (before,), (), (self._adopt(whole),))
        marked(tensor if tensor._base is None else tensor._base)

    def _whole(self, tensor: Tensor) -> Tensor:
        count = tensor.untyped_storage().nbytes() // tensor.element_size()
        return tensor.as_strided([count], [1], 0)

    def _encoded(self, argument: Any, numbers_are_constants: bool) -> Any:
        kind = type(argument)
        if isinstance(argument, Tensor):
            return self.ref(argument)
        if kind in (list, tuple):
            return tuple([self._encoded(item, False) for item in argument])
        if numbers_are_constants and (kind is float or (kind is int and abs(argument) < 2**53)):
            self.numbers.append(argument)
            return Number(len(self.numbers) - 1, kind)
        return argument

    def _with_fixed_values(self, name: str, args: Any, encoded: tuple) -> tuple:
        """Put constant indices and small exponents into the record, since they shape the kernel."""
        if name == "pow":
            is_small = not isinstance(args[1], Tensor) and args[1] in _elementwise.SMALL_POWERS
            return (encoded[0], args[1]) if is_small else encoded

        def fixed(ref: Any) -> Any:
            if type(ref) is tuple:
                return tuple(map(fixed, ref))
            if type(ref) is Ref and ref.storage < 0 and not ref.dtype.is_floating_point:
                return ref._replace(values=self.constants[~ref.storage])
            return ref

        return encoded[0], *map(fixed, encoded[1:])

    def _in_range(self, name: str, args: Any) -> list[Any]:
        """The arguments with zeros for traced indices, whose dummy values may be out of bounds."""

        def safe(index: Any) -> Any:
            if type(index) in (list, tuple):
                return list(map(safe, index))
            if not isinstance(index, Tensor) or not self.is_traced(index):
                return index
            if index.dtype == torch.bool and name == "index":
                raise Unsupported("it selects by a mask, where `where` would do", users_line())
            return index if index.is_floating_point() else torch.zeros_like(index)

        return [args[0], *map(safe, args[1:])]
