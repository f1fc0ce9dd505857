"""Compiles LLVM IR for the same processor as Numba's time loop, and caches the machine code."""

import functools
import threading
from concurrent.futures import Future
from typing import NamedTuple

import llvmlite.binding as llvm
from numba.core.registry import cpu_target


class Processor(NamedTuple):
    """A target, as LLVM names it."""

    triple: str
    name: str
    features: str

    def machine(self) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.name, self.features, opt=2, jit=True)


def processor() -> Processor:
    """The host, unless NUMBA_CPU_NAME, NUMBA_CPU_FEATURES or NUMBA_ENABLE_AVX says otherwise."""
    return Processor(*cpu_target.target_context.codegen().magic_tuple())


class MachineCode:
    """The function `@main` of some assembly, compiled for the `target`, at `address`."""

    def __init__(self, assembly: str, target: Processor) -> None:
        # The graph has no repeats and nothing left to hoist, so no optimising pass is needed.
        module = llvm.parse_assembly(assembly)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, target.machine())
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("main")


@functools.lru_cache(maxsize=256)
def compiled(assembly: str) -> MachineCode:
    target, outcome = processor(), Future[MachineCode]()

    def work() -> None:
        try:
            outcome.set_result(MachineCode(assembly, target))
        except BaseException as error:
            outcome.set_exception(error)

    # On another thread, so that this one sees Ctrl-C while LLVM works on a large model. Not on an
    # executor's, which takes no work once the main thread has ended.
    try:
        threading.Thread(target=work).start()
    except RuntimeError:  # No more threads are allowed.
        work()
    return outcome.result()
