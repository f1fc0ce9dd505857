import matplotlib
import pyro
import pytest
import torch

matplotlib.use("Agg")
# The suite runs in two processes, and its tensors are too small to gain from threads.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    # torch.compile switches this off for the whole process, the first time that it runs.
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
