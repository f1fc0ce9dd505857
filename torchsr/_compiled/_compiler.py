"""What `pf.compile()` leaves on a filter: it compiles each call, or says why it cannot."""

import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torchsr._compiled._engine import CompiledEngine, Postponed
from torchsr._compiled._requirements import require_tools
from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._core import _torch_internals
from torchsr._step._task import Task

_Answer = TypeVar("_Answer")


class Compiler:
    def __init__(self, strict: bool) -> None:
        self._strict, self._has_warned, self._kept = strict, False, KeptPrograms()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy traces its own model, and machine code stays with its process.
        return Compiler, (self._strict,)

    def outcome(
        self,
        task: Task,
        run: Callable[[Task, CompiledEngine | None], _Answer],
        postponed: Postponed,
    ) -> _Answer:
        """`run` takes the task through an engine, or through the eager one if given None."""
        engine = failure = None
        began = time.perf_counter()
        try:
            if not (_torch_internals.forward_mode() or _torch_internals.transformed()):
                require_tools()
                engine = CompiledEngine(task, self._kept, postponed)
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
        if self._strict:
            raise RuntimeError(f"This filter cannot be compiled: {reason}.") from None
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"This filter runs eagerly, because it cannot be compiled: {reason}.",
                stacklevel=1,
            )
