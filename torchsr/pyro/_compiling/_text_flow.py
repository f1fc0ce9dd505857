"""Follows a string through a function's bytecode, to the calls that it is handed to.

On the way it may be joined to other strings, kept in a local variable, or returned. Any other use
ends the search, and so does an instruction that is not known here.
"""

import dis
import functools
from types import CodeType, FrameType

Call = tuple[FrameType, int]
"""A running function, and the place of a call among its instructions."""

_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX")
_FORMATTING = ("FORMAT_VALUE", "FORMAT_SIMPLE", "FORMAT_WITH_SPEC", "CONVERT_VALUE")
_JOINING = (*_FORMATTING, "BUILD_STRING", "BUILD_TUPLE")
_JOINING_OPERATORS = (("BINARY_OP", "+"), ("BINARY_OP", "%"))
# These leave nothing in place of what they take from the stack.
_WITHOUT_RESULT = ("STORE_", "POP_", "JUMP_IF", "LIST_", "SET_", "MAP_", "DICT_")
_IDLE = ("NOP", "NOT_TAKEN", "EXTENDED_ARG", "KW_NAMES", "PRECALL")
_LOOPING = ("FOR_ITER", "SEND", "YIELD_VALUE", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_RETURNED = -1


def running_call(frame: FrameType) -> Call:
    steps = _instructions(frame.f_code)
    place = max(n for n, step in enumerate(steps) if step.offset <= frame.f_lasti)
    # Python 3.11 makes some calls from the instruction before the call's own.
    return frame, place + (steps[place].opname == "PRECALL")


def is_making_text(frame: FrameType, from_text: bool) -> bool:
    """Whether what the frame has asked of a number goes straight into the instruction's result.

    It has asked for text, or else for the number itself, as `"%d" % t` does.
    """
    step = _instructions(frame.f_code)[running_call(frame)[1]]
    is_percent = step.opname == "BINARY_OP" and step.argrepr == "%"
    return is_percent or (from_text and step.opname in (*_FORMATTING, *_CALLS))


def calls_with_result(frame: FrameType) -> set[Call] | None:
    """All calls that get the result of the running instruction. None if it has other uses."""
    return _in_frames(frame, _destinations(frame.f_code, running_call(frame)[1]))


def calls_with_variable(frame: FrameType, name: str) -> set[Call] | None:
    return _in_frames(frame, _through_variable(frame.f_code, name, frozenset()))


def _in_frames(frame: FrameType, places: frozenset[int] | None) -> set[Call] | None:
    if not places:
        return None
    calls = {(frame, place) for place in places - {_RETURNED}}
    if _RETURNED not in places:
        return calls
    outer = frame.f_back and calls_with_result(frame.f_back)
    return calls | outer if outer else None


@functools.lru_cache(maxsize=256)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def _destinations(
    code: CodeType, place: int, followed: frozenset[str] = frozenset(), above: int = 0
) -> frozenset[int] | None:
    """Of the string that the instruction at `place` leaves on the stack, with `above` values on
    top of it. `followed` has the variables that it has passed through."""
    steps = _instructions(code)
    while (place := place + 1) < len(steps):
        step, name = steps[place], steps[place].opname
        if name == "JUMP_FORWARD":  # The two sides of `a if c else b` leave the stack alike.
            place = next(n for n, each in enumerate(steps) if each.offset == step.argval) - 1
            continue
        if name in _IDLE:
            continue
        if name in _LOOPING or (name in ("COPY", "SWAP") and step.argval > above):
            return None
        if name == "RETURN_VALUE":
            return None if above else frozenset([_RETURNED])
        if name == "STORE_FAST" and not above:
            return _through_variable(code, step.argval, followed)
        effect = dis.stack_effect(step.opcode, step.arg, jump=False)
        if steps[place - 1].opname == "PRECALL":
            effect += dis.stack_effect(steps[place - 1].opcode, step.arg)
        reads_top = name in ("LOAD_ATTR", "LOAD_METHOD") or not name.startswith(("LOAD", "PUSH"))
        reads_top &= not (name.startswith("BUILD") and step.arg == 0)
        num_results = 0 if name.startswith(_WITHOUT_RESULT) else 1
        is_taken = reads_top and (above == 0 or above + effect < num_results)
        if is_taken and name in _CALLS:
            return frozenset([place])
        if is_taken and not (name in _JOINING or (name, step.argrepr) in _JOINING_OPERATORS):
            return None
        above = 0 if is_taken else above + effect
    return None


def _through_variable(code: CodeType, name: str, followed: frozenset[str]) -> frozenset[int] | None:
    """The destinations of every use of a local variable."""
    if name in followed or name in code.co_cellvars or "locals" in code.co_names:
        return None
    found = frozenset[int]()
    for place, step in enumerate(_instructions(code)):
        names = step.argval if type(step.argval) is tuple else (step.argval,)
        if "LOAD_FAST" not in step.opname or name not in names:
            continue
        # From Python 3.13 on, one instruction may load two variables.
        own = _destinations(code, place, followed | {name}, len(names) - 1 - names.index(name))
        if own is None or names.count(name) > 1 or not step.opname.startswith("LOAD_FAST"):
            return None
        found |= own
    return found
