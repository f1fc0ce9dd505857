"""The path from a model to an object that it can reach, as in `model.net.weight`, for messages."""

import re
import reprlib
from typing import Any

Place = tuple[Any, str, Any]
"""The place that it was reached from or None, one of the ways below, and a name or a key."""

# The first three start a path of their own.
ROOT, GLOBAL, CLOSURE = "`{}`", "the global `{}`", "the closure variable `{}`"
ATTRIBUTE, ITEM, WITHIN = ".{}", "[{}]", ""


def in_words(place: Place) -> str:
    return _paths(place)[0]


def with_its_origin(place: Place) -> str:
    """Like `in_words`, but also says which part of the model leads to an object in a library."""
    own, *others = _paths(place)
    is_telling = others and not others[-1].strip("`").isidentifier()
    return f"{own}, to which {others[-1]} leads," if is_telling else own


def _paths(place: Place) -> list[str]:
    """From the innermost out to the one that starts at the model or the proposal."""
    paths, path = [], ""
    while place is not None:
        place, way, key = place
        if way in (ROOT, GLOBAL, CLOSURE):
            path = re.sub(r"\._(?:modules|parameters|buffers)\['([^']*)'\]", r".\1", path)
            paths.append(way.format(key + path))
            path = ""
        else:
            path = way.format(reprlib.repr(key) if way == ITEM else key) + path
    return paths
