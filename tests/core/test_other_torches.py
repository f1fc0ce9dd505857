"""A torch whose private functions have moved."""

import importlib
import json
import subprocess
import sys
import warnings

import pytest
import torch
from torch import distributions as D

Y = torch.tensor([1.0, 2.0, 0.5])


def imported_without(*names):
    """The package, and its warnings, while it cannot find these. Torch itself still needs them."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for name in names:
            patch.delattr(name)
        package = importlib.import_module("torchsr")
    return package, " ".join(str(warning.message) for warning in said)


def model(package, scale):
    class Model(package.StateSpaceModel):
        def initial(self, step):
            return D.Normal(torch.tensor(0.1), 1.0)

        def transition(self, x, step):
            return x + scale * torch.randn_like(x)

        def observation(self, x, step):
            return D.Normal(x, 1.0)

    return Model()


def answers(package):
    """What the eager engine makes of one problem, in several ways."""
    scale = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    def log_likelihood(scale, **options):
        layer = package.SemiIndependentResampler(2, reweight=True)
        pf = package.ParticleFilter(model(package, scale), 8, layer, **options).double()
        return pf(Y, seed=0).log_likelihood

    linear = package.models.LinearGaussian([[0.9]], [[1.0]], [[1.0]], [[1.0]], [0.0], [[1.0]])
    found = [
        *torch.autograd.grad(log_likelihood(scale), scale),
        *torch.autograd.grad(log_likelihood(scale, checkpoint=True), scale),
        *torch.func.jvp(log_likelihood, (scale.detach(),), (torch.ones_like(scale),)),
        package.ParticleFilter(linear, 8).step(1.0, seed=0).mean,
        package.KalmanFilter(linear)(Y).log_likelihood,
    ]
    return [each.item() for each in found]


REPLACEABLE = [
    "torch._assert_async",
    "torch.utils._device._device_constructors",
    "torch._C._is_torch_function_mode_enabled",
    "torch._C._push_on_torch_dispatch_stack",
    "torch._C._get_tracing_state",
    "torch._C._get_fp32_precision_getter",
    "torch._C._is_any_autocast_enabled",
    "torch._C._is_fwd_grad_enabled",
    "torch._C._autograd._top_saved_tensors_default_hooks",
    "torch._C._are_functorch_transforms_active",
    "torch._C._functorch.is_functorch_wrapped_tensor",
    "torch._C._dispatch_key_parse",
    "torch.autograd.forward_ad._current_level",
    "torch.nn.modules.batchnorm._BatchNorm",
]


def with_public_functions():
    package, said = imported_without(*REPLACEABLE)
    assert all(f"`{name}`" in said for name in REPLACEABLE) and "do without" in said
    return package


def with_no_substitutes():
    """Compiled filters run eagerly, and only the call that needs a missing part fails."""
    names = "torch._C._storage_address", "torch._C._functorch.CVmapInterpreterPtr"
    package, said = imported_without(*names)
    assert f"torch {torch.__version__} lacks" in said and "run eagerly" in said
    pf = package.ParticleFilter(model(package, 0.7), 8)
    eager = pf(Y, seed=0)
    pf.compile()
    with pytest.warns(UserWarning, match=f"runs eagerly.*lacks.*`{names[0]}`"):
        assert torch.equal(pf(Y, seed=0).mean, eager.mean)
    with pytest.raises(RuntimeError, match=f"lacks `{names[1]}`, which torchsr needs"):
        torch.func.jacfwd(lambda y: pf(y).log_likelihood)(Y)
    return package


@pytest.mark.parametrize("case", [with_public_functions, with_no_substitutes])
def test_it_says_what_has_moved_and_gives_the_same_answers(case):
    run = subprocess.run([sys.executable, __file__, case.__name__], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    expected = answers(importlib.import_module("torchsr"))
    assert json.loads(run.stdout) == pytest.approx(expected, rel=1e-6)


def test_this_torch_has_every_part():
    assert not importlib.import_module("torchsr._core._torch_parts").missing


if __name__ == "__main__":
    print(answers(globals()[sys.argv[1]]()))
