import gc

import matplotlib
import pyro
import pytest
import torch
from matplotlib import pyplot

import torchsr
from torchsr._compiled.loop import _cores

matplotlib.use("Agg")
# The suite runs in two processes, and its tensors are too small to gain from threads.
torch.set_num_threads(1)
EAGER_ONLY = (torchsr.SoftResampler, torchsr.ResampleMove, torchsr.TransportResampler)

# `pytest -m quick` runs the tests whose paths start so, and of those that take both engines the
# eager half. The last gives the compiled engine a short trial.
QUICK = (
    *("core/test_data", "kalman/", "models/", "monitoring/", "scoring/", "step/"),
    *("pyro/test_pyro_smc", "resampling/test_resamplers", "test_filter", "test_kalman"),
    *("test_layout", "test_lengths", "test_results", "test_saving", "test_smoothing"),
    "compiled/test_time",
)


@pytest.fixture(autouse=True)
def seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    pyplot.close("all")
    # torch.compile switches this off for the whole process, the first time that it runs.
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True)
def enough_cores(monkeypatch):
    """So that a test gets as many threads as it asks for."""
    monkeypatch.setattr(_cores, "available", lambda: 64)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


def compiling(kind, build):
    def build_and_compile(pf, *args, **kwargs):
        build(pf, *args, **kwargs)
        if type(pf) is kind and not isinstance(pf.resampler, EAGER_ONLY):
            pf.compile(strict=True)

    return build_and_compile


@pytest.fixture(params=["eager", "compiled"])
def engine(request, monkeypatch):
    """Runs a test twice. The second time filters and smoothers compile, and may not fall back."""
    if request.param == "compiled":
        for kind in (torchsr.ParticleFilter, torchsr.TwistedSMC):
            monkeypatch.setattr(kind, "__init__", compiling(kind, kind.__init__))
        smooth = torchsr.smooth

        def compile_and_smooth(model, *args, **kwargs):
            if isinstance(model, torchsr.StateSpaceModel):
                model.compile(strict=True)
            return smooth(model, *args, **kwargs)

        monkeypatch.setattr(torchsr, "smooth", compile_and_smooth)
    return request.param


def pytest_collection_finish():
    # Left alone, the garbage collector spends an eighth of the time on modules and collected tests.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)  # Before -m looks at the marks.
def pytest_collection_modifyitems(items):
    def is_idle(item):
        params = getattr(item, "callspec", None) and item.callspec.params
        if not params or params.get("engine") != "compiled":
            return False
        layer_is_eager = isinstance(params.get("resampler"), EAGER_ONLY)
        return layer_is_eager or item.get_closest_marker("eager_only") is not None

    items[:] = [item for item in items if not is_idle(item)]
    for item in items:
        engine = getattr(item, "callspec", None) and item.callspec.params.get("engine")
        if item.nodeid.removeprefix("tests/").startswith(QUICK) and engine != "compiled":
            item.add_marker("quick")
