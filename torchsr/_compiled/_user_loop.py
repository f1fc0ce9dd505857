"""A task that replaces a loop which the user would write in Python, as with Pyro's `SMCFilter`.

Such steps were not written for this engine: they may take other kinds of argument at each step, and
may have side effects. So they are checked more strictly before they are compiled.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.record._clock import Dial
from torchsr._compiled.reuse import _places
from torchsr._compiled.reuse._findings import Findings
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task


@dataclass(slots=True, kw_only=True)
class LoopTask(Task):
    """A task whose `propagation` is a `LoopStep`.

    Attributes:
        variants: the kinds of step, each of which is traced by itself.
        numbers: `[T]`, each step's index into `variants`.
        drivers: objects that the loop changes between steps, and that a step must not read.
    """

    variants: Sequence[Hashable]
    numbers: np.ndarray
    drivers: tuple[Any, ...]

    def refuse_the_unseen(self, found: Findings) -> None:
        """Refuse steps that read a driver, or an object in which a side effect would go unseen."""
        for driver in self.drivers:
            if id(driver) in found.things:
                place = _places.in_words(found.things[id(driver)][2])
                raise Unsupported(f"it reads the filter itself, as {place}")
        if found.opaque:
            raise Unsupported(f"it may have side effects, since {found.opaque}")


@dataclass(slots=True)
class LoopStep(Propagation):
    """A step of a `LoopTask`. It is only ever traced.

    Attributes:
        variant, dial: the kind of step that is being traced, and its uses of the time.
        notes: what the step has to tell the task's owner. They are kept with its program.
    """

    variant: Any = None
    dial: Dial = field(init=False)
    notes: dict[Any, Any] = field(default_factory=dict)
