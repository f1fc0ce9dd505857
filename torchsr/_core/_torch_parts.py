"""Looks up the private parts of torch by name, and records those that this release lacks."""

import importlib
import warnings
from typing import Any, NoReturn

import torch

# The name of each part that was not found, and whether something else does its job.
missing: dict[str, bool] = {}


def lacks(names: list[str]) -> str:
    return f"torch {torch.__version__} lacks {', '.join(f'`{name}`' for name in names)}"


class _Absent:
    """Takes a part's place, so that only the calls that need it fail."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # As `inspect`, `copy` and `abc` ask.
            raise AttributeError(attribute)
        return self()

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"{lacks([self._name])}, which torchsr needs for this call. Upgrade torchsr, or go "
            "back to an earlier torch."
        )


def find(name: str, otherwise: Any = None) -> Any:
    """What has this dotted name. Failing that, `otherwise`, or a function that raises."""
    found: Any = torch
    steps = name.split(".")
    try:
        for count, step in enumerate(steps[1:], 2):
            if hasattr(found, step):
                found = getattr(found, step)
            else:
                found = importlib.import_module(".".join(steps[:count]))
    except ImportError:
        missing[name] = otherwise is not None
        return _Absent(name) if otherwise is None else otherwise
    return found


def has(*names: str, needed: bool = False) -> bool:
    """Whether torch has all these parts. A missing one counts as replaceable unless `needed`."""
    for name in names:
        find(name, None if needed else True)
    return missing.keys().isdisjoint(names)


def irreplaceable() -> list[str]:
    """The missing parts whose job nothing else does."""
    return [name for name, is_replaced in missing.items() if not is_replaced]


def warn_of_missing() -> None:
    if missing:
        outlook = (
            "Compiled filters will run eagerly, and a call that cannot do without will say so"
            if irreplaceable()
            else "It will do without, which may be slower"
        )
        warnings.warn(
            f"{lacks(list(missing))}, which torchsr uses. {outlook}. A newer torchsr may know "
            "this torch.",
            stacklevel=3,
        )
