"""Checks that the installed Numba and torch can support the compiled engine at all."""

from numba.core import config

from torchsr._compiled._unsupported import Unsupported
from torchsr._core import _torch_parts

# Numba's decorators read this as the loop is imported, and again whenever a part of it is compiled.
_WAS_DISABLED = config.DISABLE_JIT  # type: ignore[attr-defined]


def require_tools() -> None:
    """Raises `Unsupported` if Numba is disabled, or torch lacks a private part that is needed."""
    if _WAS_DISABLED or config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise Unsupported("NUMBA_DISABLE_JIT is set")
    if _torch_parts.missing and (names := _torch_parts.irreplaceable()):
        raise Unsupported(_torch_parts.lacks(names))
