"""A state's coordinates, which users pick by number or by name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsr._core._states import UNNAMED

Choice = Sequence[int | str] | str


class Coordinates(NamedTuple):
    """Each coordinate's entry and label, counted through a named state's entries end to end."""

    entries: list[Any]
    labels: list[str]

    @classmethod
    def of(cls, sizes: dict[Any, int]) -> "Coordinates":
        pairs = [(name, index) for name, size in sizes.items() for index in range(size)]
        labels = [
            f"x[{i}]" if name == UNNAMED else f"{name}[{i}]" if sizes[name] > 1 else str(name)
            for name, i in pairs
        ]
        return cls([name for name, _ in pairs], labels)

    @property
    def named(self) -> bool:
        return UNNAMED not in self.entries

    def find(self, argument: str, choice: Choice) -> list[int]:
        """The numbers of those in `choice`. An entry's name stands for all of its own."""
        items: Any = [choice] if isinstance(choice, str) else choice
        found = [self._matches(item) for item in items] if np.ndim(items) == 1 else [[]]
        if not all(found):
            names = f" or names from {list(dict.fromkeys(self.entries + self.labels))[:20]}"
            raise ValueError(
                f"{argument} must be indices below {len(self.labels)}{names * self.named}, as a "
                f"list, not {choice!r}."
            )
        return [index for indices in found for index in indices]

    def exactly(self, count: int, argument: str, choice: Choice) -> list[int]:
        found = self.find(argument, choice)
        if len(found) != count:
            labels = [self.labels[index] for index in found]
            raise ValueError(f"{argument} must pick {count}, but {choice!r} picks {labels}.")
        return found

    def _matches(self, item: Any) -> list[int]:
        size = len(self.labels)
        if isinstance(item, str):
            return [i for i in range(size) if item and item in (self.entries[i], self.labels[i])]
        is_index = not isinstance(item, bool | np.bool_) and item in range(-size, size)
        return [int(item) % size] if is_index else []
