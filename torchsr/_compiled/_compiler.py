"""The object that `compile()` attaches to a filter or a model, and the fallback to eager runs."""

import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torchsr._compiled._engine import CompiledEngine, Postponed
from torchsr._compiled._looking import LookingEngine
from torchsr._compiled._requirements import require_tools
from torchsr._compiled._sweep import Sweep
from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._core import _torch_internals
from torchsr._step._task import Task

_Answer = TypeVar("_Answer")


class Compiler:
    """Builds an engine for each call, and owns the cache of programs that those share.

    If a call cannot be compiled it warns once, or raises if `strict`. Saved filters name this
    class, so it must stay in this module.
    """

    def __init__(self, strict: bool, subject: str = "This filter") -> None:
        self._strict, self._subject = strict, subject
        self._has_warned, self._kept = False, KeptPrograms()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy traces its own model, and machine code stays with its process.
        return Compiler, (self._strict, self._subject)

    def outcome(
        self, task: Task, run: Callable[[Task, Any], _Answer], postponed: Postponed
    ) -> _Answer:
        return self._through(lambda: CompiledEngine(task, self._kept, postponed), task, run)

    def looking_ahead(self, task: Task, run: Callable[[Task, Any], _Answer]) -> _Answer:
        return self._through(lambda: LookingEngine(task, self._kept), task, run)

    def sweep(
        self, task: Task, run: Callable[[Task, Any], _Answer], is_traced: bool = True
    ) -> _Answer:
        """Run a mapped step. If `is_traced` is false no kernel is needed, so none is made."""
        return self._through(lambda: Sweep(task, self._kept if is_traced else None), task, run)

    def _through(
        self, make: Callable[[], Any], task: Task, run: Callable[[Task, Any], _Answer]
    ) -> _Answer:
        """Call `run` with the engine from `make`, or with None, meaning eagerly, if that fails."""
        engine = failure = None
        began = time.perf_counter()
        try:
            if not (_torch_internals.forward_mode() or _torch_internals.transformed()):
                require_tools()
                engine = make()
        except Unsupported as reason:
            self.decline(str(reason))
        except Exception as error:
            failure = error
        # If the model raised while it was traced, this raises the same, in its proper place.
        outcome = run(task, engine)
        if failure is not None:
            self.decline(f"tracing it raised {failure!r}")
        self._kept.retraces.seconds += time.perf_counter() - began
        # Under `strict` too it is only a warning, since the results are right.
        if engine and engine.complaint:
            warnings.warn(engine.complaint, stacklevel=1)
        return outcome

    def decline(self, reason: str) -> None:
        """Report why a call is not compiled."""
        if self._strict:
            raise RuntimeError(f"{self._subject} cannot be compiled: {reason}.") from None
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self._subject} runs eagerly, because it cannot be compiled: {reason}.",
                stacklevel=1,
            )
