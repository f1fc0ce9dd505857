"""The source text of the time loop, whose hash is the key to Numba's cache on disk.

An upgrade may replace the files while a process is running, and some are imported only when first
needed. So their timestamps are taken when the package is imported, and the cache is used only while
those are unchanged.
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
    """The files' text, or None if it may differ from the code that this process has loaded."""
    try:
        text = b"".join(path.read_bytes() for path in _AT_IMPORT)
    except OSError:
        return None
    return text if text and _stamps() == _AT_IMPORT else None
