"""Compiles LLVM's assembly language for this processor."""

import concurrent.futures
import functools

import llvmlite.binding as llvm


class MachineCode:
    """The function `@main` of some assembly, compiled for this processor, at `address`."""

    def __init__(self, assembly: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=2, jit=True
        )
        # The graph has no repeats and nothing left to hoist, so no optimising pass is needed.
        module = llvm.parse_assembly(assembly)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("main")


@functools.lru_cache(maxsize=256)
def compiled(assembly: str) -> MachineCode:
    # On another thread, so that this one sees Ctrl-C while LLVM works on a large model.
    pool = concurrent.futures.ThreadPoolExecutor(1)
    try:
        return pool.submit(MachineCode, assembly).result()
    finally:
        pool.shutdown(wait=False)
