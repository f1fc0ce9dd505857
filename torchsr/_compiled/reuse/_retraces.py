"""Notices when a filter spends its calls on tracing the same steps again, and finds out why."""

import collections
from typing import Any, NamedTuple

from torchsr._compiled.reuse import _places
from torchsr._compiled.reuse._watch import Watch

# The warning needs this many retracing calls, with most of the time since the first spent on them.
_ENOUGH = 10
_MOST_NAMED = 3


class _Retrace(NamedTuple):
    """One retracing call. `began` is measured in the time that the filter's calls have taken."""

    began: float
    seconds: float


class _Seen(NamedTuple):
    """What a watch saw, without keeping any of the model alive."""

    marks: list[Any]
    contents: list[int]

    @classmethod
    def by(cls, watch: Watch) -> "_Seen":
        return cls(watch.found.marks, list(map(hash, watch.contents)))


class Retraces:
    """One filter's recent retraces. All but `seconds` is guarded by the planning lock.

    Attributes:
        seconds: the total time of the filter's calls.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._latest = collections.deque[_Retrace](maxlen=_ENOUGH)
        self._seen: _Seen | None = None
        self._has_complained = False

    def complaint(self, watch: Watch, seconds: float) -> str | None:
        """Log a call that spent `seconds` on retracing. Returns a warning at most once."""
        if self._has_complained:
            return None
        self._latest.append(_Retrace(self.seconds, seconds))
        before, self._seen = self._seen, _Seen.by(watch)
        spent = sum(retrace.seconds for retrace in self._latest)
        elapsed = self.seconds + seconds - self._latest[0].began
        if len(self._latest) < _ENOUGH or before is None or 2 * spent <= elapsed:
            return None
        self._has_complained = True
        return (
            "This filter spends most of its time on tracing its model again, because "
            f"{_cause(watch, before, self._seen)}"
        )


def _cause(watch: Watch, before: _Seen, now: _Seen) -> str:
    """Why the model is retraced, and what to do about it."""
    if (found := watch.found).opaque:
        return (
            f"{watch.obstacle}. Keep that out of what the model's and the proposal's methods use: "
            "take what they need from it before the call, and hold that in tensors or pass it as "
            "`inputs`."
        )
    if before.marks != now.marks:
        pairs = enumerate(zip(before.marks, now.marks, strict=False))
        first = next((number for number, (a, b) in pairs if a != b), len(now.marks) - 1)
        return (
            f"{_places.in_words(found.place_of_mark(first))} keeps changing. Hold what varies in "
            "a floating-point tensor of a fixed shape, or pass it as `inputs`."
        )
    if watch.obstacle:
        return f"{watch.obstacle}, so that no trace can be replayed. Take that out of the model."
    leaves = zip(found.leaf_places, before.contents, now.contents, strict=True)
    changed = [_places.in_words(place) for place, old, new in leaves if old != new]
    named = ", ".join(changed[:_MOST_NAMED]) + " and others" * (len(changed) > _MOST_NAMED)
    event = f"the values of {named} keep changing"
    event = event if changed else "each call needs a gradient or finds new tensors"
    return (
        f"{event}, and what the model does with its tensors cannot be replayed. Keep them in "
        "torch's own operations, with no `.item()`, `if`, NumPy, `torch.tensor([a, b])` or "
        "`autograd.Function`, and do not write to them or to a cache. Or compute such values "
        "before the call, and give the model the resulting tensors."
    )
