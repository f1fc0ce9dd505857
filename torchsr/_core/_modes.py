"""The base of the library's dispatch modes."""

from typing import Self

from torchsr._core import _torch_internals


class ThreadMode(_torch_internals.DispatchMode):
    """Sees each tensor operation of the current thread, and leaves no trace in other threads."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Torch's default imports its compiler, which takes seconds, and doubles each call's cost.
        return False

    # The inherited methods also set process-wide flags, which overlapping threads would garble.
    def __enter__(self) -> Self:
        _torch_internals.push_dispatch_mode(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _torch_internals.pop_dispatch_mode(None)


class DrawMode(ThreadMode):
    """A mode that needs to see only random operations, and so allows `torch.compile` inside."""

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        # Otherwise `torch.compile` would give up, for good, on a network that the model calls.
        return True
