"""Other processors, other settings of Numba and NumPy, and large tensors."""

import os
import re
import shutil
import subprocess
import sys
import tracemalloc
import types
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from support import ModelM, variant

import torchsr
from torchsr._compiled.code import _kernel, _machine_code
from torchsr._compiled.code._machine_code import Processor
from torchsr._compiled.loop import _building
from torchsr._compiled.lower import _lowering
from torchsr._compiled.record._bytes import bytes_of

PACKAGE = Path(torchsr.__file__).parent


def compiled(model, size=4):
    pf = torchsr.ParticleFilter(model, size)
    pf.compile(strict=True)
    return pf


def python(code, cwd=None, **environment):
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "Traceback" not in run.stderr, run.stderr
    return run.stdout


@pytest.fixture(scope="module")
def kernels():
    """The assembly of a step and its gradient, with loops, samplers, look-ups and calls to libm."""
    rate, table, found = torch.ones(1, requires_grad=True), torch.rand(50), []

    def transition(x, step):
        x = step.repeat(lambda x, i: (x * rate).sin() + torch.randn_like(x), x, 40)
        count = torch.binomial(torch.full_like(x, 49), x.detach().sigmoid())
        return x % 3 + (x.double().abs() ** rate).float() + table[count.long()]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_kernel, "compiled", lambda a: found.append(a) or _machine_code.compiled(a))
        compiled(variant(transition=transition))([0.0, 0.0]).log_likelihood.backward()
    assert "@realloc" in "".join(found) and "fastcc" in "".join(found)
    return found


# With an instruction that multiplies vectors of float32.
MACHINES = {
    "Apple silicon": (Processor("arm64-apple-darwin23", "apple-m1", ""), r"fmul\.4s"),
    "Linux on ARM": (Processor("aarch64-unknown-linux-gnu", "generic", ""), r"fmul\tv\d+\.4s"),
    # There llvmlite loads ELF, under Windows's rules for calls.
    "Windows": (Processor("x86_64-pc-windows-msvc-elf", "haswell", ""), r"vmulps.*ymm"),
}
C_LIBRARY = re.compile(r"realloc|free|chkstk|mem(set|cpy)|(sin|cos|tan|pow|fmod|exp2|lgamma)f?")


@pytest.mark.parametrize("name", MACHINES)
def test_kernels_can_be_emitted_for(name, kernels):
    """They are not run. But they are vectorised, and call only what every C library has."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target, vector_product = MACHINES[name]
    machine, text = target.machine(), ""
    for assembly in kernels:
        module = llvm.parse_assembly(assembly)
        module.triple, module.data_layout = target.triple, str(machine.target_data)
        text += machine.emit_assembly(module)
    assert re.search(vector_product, text)
    # The kernels' own functions and tables have dots in their names.
    called = set(re.findall(r"(?:\tbl\t|\tadrp\t\w+, |\tmovabsq\t\$)_*([a-z]\w*)[@,\n]", text))
    assert "realloc" in called and all(map(C_LIBRARY.fullmatch, called)), called


def test_a_large_table_is_read_without_a_code_for_each_entry():
    table = torch.arange(4_000_000.0)

    def transition(x, step):
        place = torch.searchsorted(table, x + 3_000_000.5)
        return table[place] + table.view(2, -1)[1, place % 10]

    pf = compiled(variant(initial=lambda step: torch.zeros(1), transition=transition))
    lower, peaks = _lowering.Lowered.__init__, []

    def measured(*arguments):
        tracemalloc.start()
        try:
            lower(*arguments)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_lowering.Lowered, "__init__", measured)
        assert pf([0.0, np.nan]).state.particles[0].item() == 5_000_002
    assert max(peaks) < table.nbytes / 10


def test_a_tensor_of_over_2_gib_is_copied_whole():
    tensor = torch.from_numpy(np.zeros(2**31 + 8, np.uint8))
    tensor[-1] = 7
    copy = bytes_of(tensor)
    assert len(copy) == len(tensor) and copy[-2:] == b"\0\7"


def with_32_bits_by_default(function):
    def narrowed(*arguments, **options):
        result = function(*arguments, **options)
        if any(each is np.int64 for each in (*arguments, *options.values())):
            return result
        if any(isinstance(each, np.ndarray | np.generic) for each in arguments):
            return result
        return tuple(map(narrow, result)) if type(result) is tuple else narrow(result)

    def narrow(array):
        fits = array.dtype == np.int64 and (array == array.astype(np.int32)).all()
        return array.astype(np.int32) if fits else array

    return narrowed


def test_nothing_depends_on_numpys_default_integer(monkeypatch):
    """It has 32 bits in NumPy 1 on Windows."""
    matrix = torch.tensor([[0.9, 0.5], [-0.2, 0.7]], requires_grad=True)
    scales = torch.linspace(1, 2, 6).view(3, 2)
    model = variant(
        initial=lambda step: torch.tensor([1.0, 2.0]),
        transition=lambda x, step: x @ matrix.T * scales + matrix[(x > 1).long(), 0],
    )
    pf, y = compiled(model), torch.zeros(3, 3, 2)
    makers = {
        n: with_32_bits_by_default(getattr(np, n)) for n in ("arange", "indices", "full", "array")
    }
    for name, module in list(sys.modules.items()):
        if name.startswith("torchsr._compiled") and vars(module).get("np") is np:
            monkeypatch.setattr(module, "np", types.SimpleNamespace(**vars(np) | makers))
    # A key that fits in 32 bits must not be stored in them.
    monkeypatch.setattr(torchsr._core._seeds, "digest", lambda *_: bytes(7) + b"\5")
    noisy = compiled(ModelM(), 50)
    results = pf(y), torchsr.ParticleFilter(model, 4)(y), noisy(torch.zeros(9), seed=0)
    monkeypatch.setattr(torchsr._compiled.run._arguments, "np", np)
    assert torch.equal(results[2].mean, noisy(torch.zeros(9), seed=0).mean)
    torch.testing.assert_close(results[0].mean, results[1].mean)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.log_likelihood.sum(), matrix) for r in results[:2])
    )


def test_without_numbas_compiler_a_filter_runs_eagerly():
    code = """
import pytest, torch, torchsr
pf = torchsr.ParticleFilter(torchsr.models.StochasticVolatility(), 9)
expected = pf([1.0, 2.0], seed=0).mean
pf.compile()
with pytest.warns(UserWarning, match="runs eagerly.*NUMBA_DISABLE_JIT is set"):
    assert torch.equal(pf([1.0, 2.0], seed=0).mean, expected)
pf.compile(strict=True)
with pytest.raises(RuntimeError, match="cannot be compiled: NUMBA_DISABLE_JIT"):
    pf.step(1.0)
"""
    python(code, NUMBA_DISABLE_JIT="1")


def test_kernels_are_for_the_processor_that_numba_is_told_of():
    code = """
from torchsr._compiled.code import _machine_code as code
machine = code.Processor.machine
code.Processor.machine = lambda self: print(self.name, repr(self.features)) or machine(self)
code.compiled("define void @main() { ret void }")
"""
    assert python(code, NUMBA_CPU_NAME="generic").split() == ["generic", "''"]


def test_unlike_processors_share_no_file_of_the_cache(monkeypatch):
    here, editions = _machine_code.processor(), set()
    for other in (here, here, here._replace(name="other"), here._replace(features="+other")):
        monkeypatch.setattr(_building, "processor", lambda other=other: other)
        editions.add(_building._edition(b"sources"))
    assert len(editions) == 3


# A part of the loop that is quick to compile, and that takes its number from another file.
PART = """
from torchsr.resampling._effort import NUMBER
from torchsr._compiled.loop._memory import Reals
def step(job_at, space_at, children: Reals, count: int):
    children[0] = NUMBER
"""
NOTEBOOK = """
import ctypes, pathlib, torchsr
from torchsr._compiled.loop import _building

def number(itemsize):
    part = _building.entry_point("_part", "step", itemsize)
    out = (ctypes.c_float if itemsize == 4 else ctypes.c_double)()
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(part.address)(0, 0, ctypes.addressof(out), 0)
    print(int(out.value), part.cache_hits)

number(4)
file = pathlib.Path("torchsr/resampling/_effort.py")
file.write_text(file.read_text("utf-8").replace("NUMBER = 1\\n", "NUMBER = 20\\n"), "utf-8")
number(8)
"""


def test_the_cache_follows_the_code_that_is_loaded(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "torchsr", ignore=shutil.ignore_patterns("*.nb?"))
    (copy / "_compiled/loop/_part.py").write_text(PART)
    with (copy / "resampling/_effort.py").open("a") as file:
        file.write("NUMBER = 1\n")

    def run(code):
        return python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).splitlines()

    assert run(NOTEBOOK) == ["1 0", "1 0"]
    # The new release compiles its own, and finds that again, unless the file is damaged.
    later = (
        NOTEBOOK.partition("number(4)")[0]
        + """
number(8)
_building._compiled.cache_clear(), number(8)
for path in pathlib.Path("cache").rglob("*.nbc"):
    path.write_bytes(path.read_bytes()[:99])
_building._compiled.cache_clear(), number(8)
"""
    )
    assert run(later) == ["20 0", "20 1", "20 0"]


def test_a_thread_that_outlives_the_main_one_compiles():
    code = """
import threading, torchsr
def work():
    threading.main_thread().join()
    pf = torchsr.ParticleFilter(torchsr.models.StochasticVolatility(), 9)
    pf.compile(strict=True)
    print(pf([1.0, 2.0]).log_likelihood.isfinite().item())
threading.Thread(target=work).start()
"""
    assert python(code).strip() == "True"
