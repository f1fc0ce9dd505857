"""The ready models' digits, offsets, singular covariances and copies to the device."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from support import LINEAR, assert_mean, linear_problem, repeated
from torch.utils._python_dispatch import TorchDispatchMode

import torchsr
from torchsr import KalmanFilter, ParticleFilter
from torchsr.models import LinearGaussian, RangeBearing, StochasticVolatility

RANK_ONE = [[0.09, -0.21], [-0.21, 0.49]]
OFFSETS = {"transition_offset": [0.1, -0.7], "observation_offset": [388096.11, 3948996.12]}
MODELS = {
    "linear": (LinearGaussian, {**LINEAR, **OFFSETS}),
    "singular": (LinearGaussian, {**LINEAR, "transition_cov": RANK_ONE}),
    "tracking": (
        RangeBearing,
        {"range_std": 0.1, "bearing_std": 0.003, "acceleration_std": 0.7, "initial_std": 1.1}
        | {"initial_mean": [388096.11, 0.1, 3948996.12, 0.3]},
    ),
    "volatility": (StochasticVolatility, {"mean": -0.1, "persistence": 0.9999, "scale": 0.3}),
}


def tensors_of(model):
    return dict(model.named_parameters()) | dict(model.named_buffers())


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("form", [lambda value: value, np.array], ids=["python", "numpy"])
@pytest.mark.parametrize("name", MODELS)
def test_double_gives_back_every_digit(name, form, learn):
    kind, arguments = MODELS[name]
    model = kind(**{key: form(value) for key, value in arguments.items()}, learn=learn)
    assert {tensor.dtype for tensor in tensors_of(model).values()} == {torch.float32}
    wide = {key: torch.tensor(value, dtype=torch.float64) for key, value in arguments.items()}
    born_wide = kind(**wide, learn=learn)
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.double().float():
        ParticleFilter(other, 1).to(torch.float64)
        torch.testing.assert_close(tensors_of(other), tensors_of(born_wide), rtol=0, atol=0)
        for key, value in wide.items():
            torch.testing.assert_close(getattr(other, key), value, rtol=1e-13, atol=0)


def test_internal_constants_have_all_digits():
    law = RangeBearing().double().transition(torch.zeros(4, dtype=torch.float64), None)
    block = 10 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    np.testing.assert_allclose(law.covariance_matrix, np.kron(np.eye(2), block), rtol=1e-15)


def test_double_keeps_what_has_changed_and_the_graph():
    scale, means = torch.tensor(0.25, requires_grad=True), np.array([0.1, 0.2])
    model = StochasticVolatility(means, 0.9, 2 * scale, learn="mean")
    means[1], parameter = 7, model.raw_mean
    with torch.no_grad():
        parameter[0] = 0.5
    model.double()
    assert model.raw_mean is parameter and model.mean.tolist() == [0.5, 0.2]
    assert torch.autograd.grad(model.scale, scale)[0] == 2

    loaded = StochasticVolatility(0.1)
    loaded.load_state_dict(StochasticVolatility(0.7, learn=True).double().state_dict())
    assert loaded.double().mean.item() == 0.7


def test_offsets_shift_the_states_and_observations():
    model, y, inputs = linear_problem()
    # With c = (I - F) s, the state is the plain one moved by s.
    shift, extra = torch.tensor([2.0, -1.0]), torch.tensor([0.5, 3.0])
    moved = LinearGaussian(
        **{**LINEAR, "initial_mean": model.initial_mean + shift},
        transition_offset=shift - model.transition_matrix @ shift,
        observation_offset=extra,
    )
    moved_y = y + model.observation_matrix @ shift + extra
    for run in (
        lambda m, y: KalmanFilter(m)(y, inputs),
        lambda m, y: ParticleFilter(m, 9)(y, inputs, seed=0),
    ):
        plain, found = run(model, y), run(moved, moved_y)
        torch.testing.assert_close(found.mean, plain.mean + shift)
        torch.testing.assert_close(found.log_likelihood, plain.log_likelihood)
    assert not any("offset" in key for key in LinearGaussian(**LINEAR, learn=True).state_dict())
    with pytest.raises(ValueError, match=r"transition_offset must have shape \[2\]"):
        LinearGaussian(**LINEAR, transition_offset=[1, 2, 3])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_covariances_of_any_rank_and_units(dtype):
    loadings = torch.randn(200, 5, 4, dtype=dtype) * (torch.rand(200, 1, 4) < 0.6)
    loadings = loadings * torch.tensor([1e-4, 1, 0, 1e4, 1])[:, None]
    covariance, eye = loadings @ loadings.mT, torch.eye(5)
    for given in covariance, *covariance[:30]:
        model = LinearGaussian(eye, given, eye, eye, eye[0], eye)
        units = given.diagonal(0, -2, -1).sqrt()
        slack = 1e3 * torch.finfo(dtype).eps * units[..., None] * units[..., None, :]
        assert ((model.transition_cov - given).abs() <= slack).all()
        assert torch.equal(model.transition_tril, model.transition_tril.tril())


def autoregression(noise, **options):
    return LinearGaussian([[0.5, 0.3], [1, 0]], noise, [1, 0], 0.5, [0, 0], np.eye(2), **options)


@pytest.mark.parametrize("proposal", [None, torchsr.proposals.LinearizedProposal()])
def test_particle_gradients_under_singular_noise(proposal):
    y = [0.5, -1.0, math.nan, 1.5]

    def gradient(make_filter, count):
        loading = torch.tensor([[1.0], [0.0]]).repeat(count, 1, 1).requires_grad_()
        total = make_filter(autoregression(loading @ loading.mT))(repeated(y, count)).log_likelihood
        return torch.autograd.grad(total.sum(), loading)[0]

    found = gradient(lambda model: ParticleFilter(model, 1000, proposal=proposal), 60)
    assert_mean(found, gradient(KalmanFilter, 1)[0])


def test_singular_noise_is_learned_on_its_support():
    truth = autoregression(4 * np.array(RANK_ONE))
    y = truth.simulate(10, 2000)[1]
    model = autoregression(RANK_ONE, learn="transition_cov").double()
    assert [parameter.numel() for parameter in model.parameters()] == [1]

    def loss(raw):
        named = {"model.raw_transition_tril": raw.view(1, 1)}
        return -torch.func.functional_call(KalmanFilter(model), named, (y,)).log_likelihood.sum()

    raw = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    for _ in range(4):
        slope = torch.autograd.grad(loss(raw), raw, create_graph=True)[0]
        curvature = torch.autograd.grad(slope, raw)[0]
        raw = (raw - slope / curvature).detach().requires_grad_()
    assert abs(raw - math.log(2)) < 5 * curvature.rsqrt() < 0.1
    model.raw_transition_tril.data.fill_(raw.item())
    expected = torch.tensor(RANK_ONE, dtype=torch.float64) * (2 * raw).exp()
    torch.testing.assert_close(model.transition_cov, expected)


def test_singular_noise_loads_between_learned_and_frozen():
    other = [[0.0, 0.0], [0.0, 2.0]]
    for saved_learns in False, True:
        saved = autoregression(RANK_ONE, learn=saved_learns)
        for learns in False, True:
            model = autoregression(other, learn=learns)
            model.load_state_dict(saved.state_dict())
            torch.testing.assert_close(model.transition_cov, torch.tensor(RANK_ONE))
        with pytest.raises(ValueError, match="cannot be learned"):
            autoregression(np.eye(2), learn=True).load_state_dict(saved.state_dict())


class Copies(TorchDispatchMode):
    """Counts the tensors made from Python numbers, and the numbers read from tensors."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += operation.overloadpacket.__name__ in ("lift_fresh", "_local_scalar_dense")
        return operation(*args, **(kwargs or {}))


def test_every_ready_model_is_listed():
    assert {kind.__name__ for kind, _ in MODELS.values()} == set(torchsr.models.__all__)


@pytest.mark.parametrize("proposal", [None, torchsr.proposals.LinearizedProposal()])
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_no_step_copies_to_or_from_the_host(name, learn, proposal):
    kind, arguments = MODELS[name]
    model, counts = kind(**arguments, learn=learn).double(), []
    for length in 2, 5:
        inputs = torch.ones(length, 1) if kind is LinearGaussian else None
        y = model.simulate(length, inputs=inputs)[1]
        with Copies() as copies:
            ParticleFilter(model, 5, proposal=proposal)(y, inputs)
        counts.append(copies.count)
    assert counts[0] == counts[1]
