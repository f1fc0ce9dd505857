"""The files that the time loop is made from, and whether they still hold the code that is loaded.

An upgrade may replace them while a process lives, and some are loaded only when first needed. So
they are noted as the package is imported, and count only for as long as none has been touched.
"""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_PATTERNS = (
    "_compiled/loop/*.py",
    "_compiled/code/*.py",
    "_compiled/twist/*.py",
    "resampling/_effort.py",
)


def _stamps() -> dict[Path, tuple[int, int, int]]:
    """Empty if the files cannot be seen, as in an archive or in the midst of an upgrade."""
    try:
        found = {path: path.stat() for each in _PATTERNS for path in sorted(_PACKAGE.glob(each))}
    except OSError:
        return {}
    return {path: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


_AT_IMPORT = _stamps()


def as_loaded() -> bytes | None:
    """All their text. None if that may differ from what this process has loaded."""
    try:
        text = b"".join(path.read_bytes() for path in _AT_IMPORT)
    except OSError:
        return None
    return text if text and _stamps() == _AT_IMPORT else None
