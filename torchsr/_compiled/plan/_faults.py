"""Names the cause of a failed run, which is repeated with *strict* kernels.

An ordinary kernel only gives an invalid candidate a NaN log-weight. A strict one is slower, and
also reports the first check to fail.
"""

from torchsr._compiled._unsupported import Unsupported
from torchsr._compiled.code._kernel import NO_FAULT, read_fault
from torchsr._compiled.plan._plan import Plan, Programs, planning
from torchsr._step._inspection import fault
from torchsr._step._task import Task


def strict_plan(task: Task) -> Plan | None:
    try:
        with planning:
            return Programs(strict=True).plan(task)
    except Unsupported:
        return None


def explained(code: int, plan: Plan, start: int) -> Exception | None:
    """The error for what the kernels of a strict `plan` have reported."""
    if code == NO_FAULT:
        return None
    index, check, case = read_fault(code)
    program = plan.programs[int(plan.choices[index, case])]
    _, problem, advice, exception = program.lowered.checks[check]
    if exception is None:
        return fault(problem, start + index, advice)
    method, place = program.places[program.lowered.entry_of(check)]
    return exception(f"`{method}` failed at step {start + index}: {problem}, at {place}.")
