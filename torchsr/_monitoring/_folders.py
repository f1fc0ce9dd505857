"""A folder for each run's name, which no other name gets on any file system."""

import hashlib
import os
import re

# What Windows refuses or drops, a leading dot, and the escape character itself.
_UNSAFE = re.compile(
    r'[<>:"/\\|?*%\x00-\x1f]|^\.|[. ]\Z|^(?=(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|\Z)).', re.I
)
_MAX_BYTES = 200


def subfolder(parent: str, name: str) -> str:
    """The name itself, as far as it can be. Other characters are escaped as in a URL."""
    folder = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", name)
    raw = folder.encode(errors="backslashreplace")
    # Some file systems ignore case.
    twins = [other for other in os.listdir(parent) if other.casefold() == folder.casefold()]
    if not 0 < len(raw) <= _MAX_BYTES or (twins and folder not in twins):
        folder = (
            f"{raw[:_MAX_BYTES].decode(errors='ignore')}%~{hashlib.sha256(raw).hexdigest()[:8]}"
        )
    return os.path.join(parent, folder)
