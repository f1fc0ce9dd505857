"""Random numbers: the library's own draws, and seeded streams that no other thread can disturb.

A seeded call needs generators of its own. In a process with one thread it borrows torch's global
ones, and restores them afterwards. Otherwise it makes new ones. The library passes those to its own
draws. A user's model cannot, so it runs within `redirected`, which does that for it.
"""

import contextlib
import ctypes
import functools
import hashlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor

from torchsr._core import _checks, _torch_internals
from torchsr._core._modes import DrawMode

Position = tuple[bytes, ...]
"""The states of the CPU's generator and, if one is in use, the accelerator's."""

_CPU = torch.device("cpu")
_AS_IT_IS = contextlib.nullcontext()
_borrowing = threading.RLock()


class _Thread(threading.local):
    generators: dict[str, torch.Generator] | None = None
    redirected_to: dict[str, torch.Generator] | None = None
    # Notes this thread's draws, while some of them may have to be made again.
    log: Any = None


thread = _Thread()


def uniform(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Draws from [0, 1)."""
    return _draw(torch.rand, shape, dtype=dtype, device=device)


def uniform_like(tensor: Tensor) -> Tensor:
    return uniform(tensor.shape, tensor.dtype, tensor.device)


def normal(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    return _draw(torch.randn, shape, dtype=dtype, device=device)


def permutation(size: int, device: torch.device) -> Tensor:
    return _draw(torch.randperm, size, device=device)


def _draw(factory: Any, size: Any, **placement: Any) -> Tensor:
    if torch.compiler.is_compiling():
        return factory(size, **placement)
    if thread.generators:
        placement["generator"] = thread.generators.get(placement["device"].type)
    if not _torch_internals.transformed():
        return factory(size, **placement)
    with _torch_internals.constant_noise():
        return factory(size, **placement)


def redirected() -> AbstractContextManager:
    """Within this, torch's random functions draw from the current seeded stream, if any.

    If a `NoiseLog` with `overhears` is active, it also records their draws.
    """
    if torch.compiler.is_compiling():
        return contextlib.nullcontext()
    seeded: AbstractContextManager = _AS_IT_IS
    if thread.generators and thread.generators is not thread.redirected_to:
        seeded = _Redirection(thread.generators)
    if (log := thread.log) and log.overhears:
        seeded = _both(seeded, log.listening())
    return (
        _both(_torch_internals.shared_noise(), seeded)
        if _torch_internals.forward_mode()
        else seeded
    )


@contextlib.contextmanager
def _both(outer: AbstractContextManager, inner: AbstractContextManager) -> Iterator[None]:
    with outer, inner:
        yield


class _Redirection(DrawMode):
    def __init__(self, generators: dict[str, torch.Generator]) -> None:
        self._generators, self._outer = generators, thread.redirected_to

    def __enter__(self) -> Self:
        thread.redirected_to = self._generators
        return super().__enter__()

    def __exit__(self, *exception: object) -> None:
        thread.redirected_to = self._outer
        super().__exit__(*exception)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in op.tags or kwargs.get("generator"):
            return op(*args, **kwargs)
        if any(isinstance(arg, torch.Generator) for arg in args):
            return op(*args, **kwargs)
        tensors = (arg.device for arg in args if isinstance(arg, Tensor))
        device = kwargs.get("device") or next(tensors, _CPU)
        if overload := _taking_a_generator(op):
            return overload(*args, **{**kwargs, "generator": self._generators.get(device.type)})
        if not is_random(op, args, kwargs):
            return op(*args, **kwargs)
        # Inference mode shows whole layers, whose parts may well take a generator.
        if _torch_internals.is_composite(op):
            with _Redirection(self._generators):
                return _torch_internals.run_composite(op, *args, **kwargs)
        if op is torch.ops.aten.native_dropout.default and device.type == "cpu":
            values, keep = args[0], 1 - args[1]
            kept = torch.empty_like(values, dtype=torch.bool)
            kept.bernoulli_(keep, generator=self._generators["cpu"])
            return values * kept * (1 / keep if keep else 0.0), kept
        # An accelerator's fused dropout and attention can only use its global generator.
        with replaying(position(device), device, borrow=True):
            result, reached = op(*args, **kwargs), position(device)
        _move_to(reached, device)
        return result


def is_random(op: Any, args: Any, kwargs: Any) -> bool:
    """Attention and recurrent layers are tagged as random even when their dropout is off."""
    if torch.Tag.nondeterministic_seeded not in op.tags:
        return False
    for place, argument in enumerate(op._schema.arguments):
        if argument.name in ("dropout_p", "dropout", "train"):
            given = args[place] if place < len(args) else kwargs.get(argument.name)
            if (argument.default_value if given is None else given) == 0:
                return False
    return True


@functools.cache
def _taking_a_generator(op: Any) -> Any:
    def arguments(overload: Any) -> dict[str, str]:
        return {argument.name: str(argument.type) for argument in overload._schema.arguments}

    wanted = arguments(op) | {"generator": "Optional[Generator]"}
    overloads = (getattr(op.overloadpacket, name) for name in op.overloadpacket.overloads())
    return next((overload for overload in overloads if arguments(overload) == wanted), None)


def _devices(device: torch.device) -> list[torch.device]:
    return [_CPU] if device.type in ("cpu", "meta") else [_CPU, device]


def _generator(device: torch.device) -> torch.Generator | None:
    """None stands for an accelerator's global generator, which only its module can reach."""
    if thread.generators and device.type in thread.generators:
        return thread.generators[device.type]
    return torch.default_generator if device.type == "cpu" else None


def _as_bytes(state: Tensor) -> bytes:
    # No tensor operation, so that no transform or mode of the user's gets to see it.
    return ctypes.string_at(state.data_ptr(), state.numel())


def position(device: torch.device) -> Position:
    """Where this thread's draws have got to. Reading it does not wait for the device."""
    if device == _CPU and not thread.generators:  # Asked twice at every step.
        return (_as_bytes(torch.default_generator.get_state()),)
    return tuple(
        _as_bytes(
            generator.get_state()
            if (generator := _generator(each))
            else torch.get_device_module(each).get_rng_state(each)
        )
        for each in _devices(device)
    )


def _move_to(target: Position, device: torch.device) -> None:
    for each, saved in zip(_devices(device), target, strict=True):
        state = torch.frombuffer(bytearray(saved), dtype=torch.uint8)
        if generator := _generator(each):
            generator.set_state(state)
        else:
            torch.get_device_module(each).set_rng_state(state, each)


def take_back(target: Position, device: torch.device, borrow: bool = False) -> None:
    """Rewind the generators to `target`.

    Unless `borrow` is set, global generators that other threads may have used are left alone.
    """
    if borrow or thread.generators or threading.active_count() == 1:
        _move_to(target, device)


@contextlib.contextmanager
def replaying(start: Position, device: torch.device, borrow: bool = False) -> Iterator[None]:
    """Draw from `start` on, and leave the generators that were in use as they were.

    With `borrow`, the global generators serve even if other threads may use them meanwhile.
    """
    outer = thread.generators
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(setattr, thread, "generators", outer)
        if borrow or threading.active_count() == 1:
            cleanup.enter_context(_borrowing)
            thread.generators = None
            cleanup.callback(_move_to, position(device), device)
        else:
            thread.generators = {each.type: torch.Generator(each) for each in _devices(device)}
        _move_to(start, device)
        yield


def digest(seed: int, size: int, t: int | str | None = None) -> bytes:
    """`size` bytes that depend on every digit of `seed`, and on the step or the purpose `t`."""
    return hashlib.shake_128(f"{_checks.integer('seed', seed)} {t}".encode()).digest(size)


# A Mersenne twister's state, as torch stores it: a header, 624 words of 8 bytes, and a trailer.
_HEADER, _WORDS = 24, 624 * 8
_FRESH = _as_bytes(torch.Generator().manual_seed(0).get_state())


def _seeded_position(seed: int, t: int, device: torch.device) -> Position:
    # `manual_seed` would keep only 32 bits, so that among 100,000 seeds two would give one run.
    words = digest(seed, _WORDS, t)
    states = [_FRESH[:_HEADER] + words + _FRESH[_HEADER + _WORDS :]]
    for accelerator in _devices(device)[1:]:
        generator = torch.Generator(accelerator).manual_seed(int.from_bytes(words[:8]))
        states.append(_as_bytes(generator.get_state()))
    return tuple(states)


class RandomStream(contextlib.ExitStack):
    """The random numbers of one call. Without a seed, those are the global generators'.

    With one, every time step gets a stream of its own. A run that is resumed with the same seed
    therefore continues the unbroken run, and does not repeat its first draws.
    """

    def __init__(self, seed: int | None, device: torch.device, borrow: bool = False) -> None:
        super().__init__()
        self._seed, self._device, self._borrow = seed, device, borrow

    def __enter__(self) -> Self:
        if self._seed is not None:
            start = _seeded_position(self._seed, -1, self._device)
            self.enter_context(replaying(start, self._device, self._borrow))
        return self

    def begin_step(self, t: int) -> None:
        if self._seed is not None:
            _move_to(_seeded_position(self._seed, t, self._device), self._device)
