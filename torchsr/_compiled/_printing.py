"""Prints what each stage of the engine makes of a model, for maintainers.

    TORCHSR_PRINT=record,expressions,llvm python script.py

Each stage goes to stderr. Results are cached, so a process prints each only once.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torchsr._compiled.code._graph import Loop
from torchsr._compiled.code._schedule import Schedule
from torchsr._compiled.record._format import Number, Record, Ref

STAGES = ("record", "expressions", "llvm")


def show(stage: str, lines: Callable[[], Iterable[str]]) -> None:
    wanted = os.environ.get("TORCHSR_PRINT", "").replace(",", " ").split()
    if unknown := set(wanted) - set(STAGES):
        raise SystemExit(f"TORCHSR_PRINT names {sorted(unknown)}, but the stages are {STAGES}.")
    if stage in wanted:
        print(f"==== {stage}", *lines(), sep="\n", file=sys.stderr, flush=True)


def record_lines(record: Record) -> Iterator[str]:
    """One operation a line. `t3` is a traced storage, `c3` a constant, and `n3` a Python number."""
    for position, (name, _, args, kwargs, results) in enumerate(record.entries):
        if record.backward and position == record.backward.start:
            yield "backward:"
        given = [*map(_argument, args), *(f"{key}={_argument(value)}" for key, value in kwargs)]
        target = f"{', '.join(map(_argument, results))} = " if results else ""
        yield f"{position:5}  {target}{name}({', '.join(given)})"
    yield f"state {_argument(record.state)}, log-increment {_argument(record.increment)}"


def _argument(value: Any) -> str:
    if isinstance(value, Ref):
        name = f"t{value.storage}" if value.storage >= 0 else f"c{~value.storage}"
        offset = f"+{value.offset}" if value.offset else ""
        return f"{name}{offset}:{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if isinstance(value, Number):
        return f"n{value.position}"
    return f"[{', '.join(map(_argument, value))}]" if type(value) is tuple else repr(value)


def expression_lines(schedule: Schedule, loop: Loop | None = None) -> Iterator[str]:
    """One scalar a line, labelled with how often it is computed. A loop's body is indented."""
    for node in schedule.bodies[loop]:
        if node.op != "literal":
            given = [repr(a.value) if a.op == "literal" else f"v{a.number}" for a in node.args]
            name = getattr(node.value, "name", node.value)
            given += [name] if isinstance(name, str) else []
            when = " " * (10 + 2 * loop.depth) if loop else schedule.level(node).name.lower()
            yield f"{when:10}v{node.number}: {node.type} = {node.op}({', '.join(given)})"
        if node.op == "loop":
            yield from expression_lines(schedule, node.value)
