"""Lets one trace serve all steps, though the sites' names change, as in `f"x_{self.t}"`.

To write a counter as text ties a trace to its value, since the text may be a key to anything. That
tie is dropped where the text provably goes into the names of sites and nowhere else, and where the
guide's names and the model's change alike.
"""

import dataclasses
import inspect
import itertools
import os
import sys
from types import FrameType
from typing import Any

import pyro
from pyro.poutine import runtime
from pyro.poutine.markov_messenger import MarkovMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.scale_messenger import ScaleMessenger

from torchsr._compiled.record import _clock
from torchsr._compiled.record._clock import Dial, OfTime
from torchsr._core._frames import users_line
from torchsr.pyro._compiling import _text_flow
from torchsr.pyro._compiling._text_flow import Call

_STATEMENTS = {
    inspect.unwrap(each).__code__
    for each in (pyro.sample, pyro.factor, pyro.deterministic, pyro.plate.__init__)
}
# Others, such as `condition`, may treat a site by its name.
_BLIND_TO_NAMES = (pyro.plate, PlateMessenger, MaskMessenger, ScaleMessenger, MarkovMessenger)
_RECORDING = os.path.dirname(_clock.__file__)


@dataclasses.dataclass
class _Text:
    """A counter that was written out.

    Attributes:
        number: the counter, as a function of the time.
        condition: what the trace depends on, if the text is more than a name.
        calls, named: those that get the text, and those of them that have named a site with it.
    """

    number: OfTime
    condition: tuple[OfTime, Any]
    place: str | None
    calls: set[Call]
    named: set[Call] = dataclasses.field(default_factory=set)
    matters: bool = False

    def is_in(self, string: Any) -> bool:
        return type(string) is str and str(self.condition[1]) in string


class SiteNames(Messenger):
    """The outermost handler of a step that is traced."""

    def __init__(self, dial: Dial) -> None:
        super().__init__()
        self._dial = dial
        self._texts: list[_Text] = []
        self._by_name: dict[str, list[_Text]] = {}

    def __enter__(self) -> Any:
        self._dial.intercept = self._intercept
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        dial = self._dial
        dial.intercept = None
        for text in self._texts:
            if text.matters or text.calls != text.named:
                dial.conditions.append(text.condition)
                dial.place = dial.place or text.place
        super().__exit__(*error)

    def _intercept(self, number: OfTime, converted: OfTime, value: Any) -> bool:
        frame = sys._getframe(1)
        while frame.f_back and frame.f_code.co_filename.startswith(_RECORDING):
            frame = frame.f_back
        if not _text_flow.is_making_text(frame, from_text=type(value) is str):
            return False
        if calls := _text_flow.calls_with_result(frame):
            self._texts.append(_Text(number, (converted, value), users_line(), calls))
        return bool(calls)

    def _pyro_sample(self, site: Any) -> None:
        frames: list[FrameType] = [sys._getframe()]
        while (outer := frames[0].f_back) is not None:
            frames.insert(0, outer)
        own = [text for text in self._texts if _names(text, frames, site["name"])]
        # The guide's site and the model's must have the same name at the other steps too.
        earlier = self._by_name.setdefault(site["name"], own)
        are_alike = [text.number for text in own] == [text.number for text in earlier]
        if not (are_alike and all(map(_is_blind, runtime._PYRO_STACK))):
            for text in (*own, *earlier):
                text.matters = True


def _is_blind(handler: Messenger) -> bool:
    return type(handler) in _BLIND_TO_NAMES or type(handler).__module__.startswith("torchsr.")


def _names(text: _Text, frames: list[FrameType], name: str) -> bool:
    """Whether the running calls, from the outermost in, have carried `text` into this name."""
    for caller, callee in itertools.pairwise(frames):
        if not any(frame is caller for frame, _ in text.calls):
            continue
        if (call := _text_flow.running_call(caller)) not in text.calls or not text.is_in(name):
            continue
        if callee.f_code in _STATEMENTS:
            text.named.add(call)
            return True
        # A helper of the user's, which must use its argument for names alone as well.
        code = callee.f_code
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        holders = [each for each in parameters if text.is_in(callee.f_locals.get(each))]
        onward = [_text_flow.calls_with_variable(callee, each) for each in holders]
        if onward and all(onward):
            text.named.add(call)
            text.calls.update(*filter(None, onward))
    return False
