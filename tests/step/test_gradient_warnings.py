"""Gradients that miss a jump or turn to NaN. Any warning that a test does not expect fails it."""

import math

import pytest
import torch
from support import assert_mean, repeated
from torch.distributions import Bernoulli, Exponential, Normal, Poisson

import torchsr

pytestmark = pytest.mark.usefixtures("engine")


def learning(value, **methods):
    """A random walk, with methods replaced by functions that get the parameter first."""

    class Model(torchsr.StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.a = torch.nn.Parameter(torch.as_tensor(value))

        def initial(self, step):
            return methods.get("initial", lambda a, step: Normal(0.0, 1.0))(self.a, step)

        def transition(self, x, step):
            return methods.get("transition", lambda a, x, step: Normal(x, 1.0))(self.a, x, step)

        def observation(self, x, step):
            return methods.get("observation", lambda a, x, step: Normal(x, 1.0))(self.a, x, step)

    return Model()


def backward(model, y=(0.5, 1.0, 2.0, 1.0), size=200):
    torchsr.ParticleFilter(model, size)(y, seed=0).log_likelihood.sum().backward()
    return model.a.grad


def event(a, x, step):
    return x + (step.sample(Exponential(a)) < 1)


JUMPS = {
    "an event's time": {"transition": event},
    "a rounded start": {"initial": lambda a, step: (10 * a).round()[None]},
    "a cast": {"transition": lambda a, x, step: Normal(x + (3 * a).long(), 1.0)},
    "a floored draw": {"transition": lambda a, x, step: step.sample(Normal(x, a)).floor()},
    "a threshold": {"observation": lambda a, x, step: Normal(torch.where(x > a, x, -x), 1.0)},
    "a regime": {"transition": lambda a, x, step: Normal(torch.where(x > 1, a, -a), 1.0)},
}
SMOOTH = {
    "relu": lambda a, x, step: Normal((x - a).relu(), 1.0),
    "clamp": lambda a, x, step: Normal((a * x).clamp(-1, 1).abs(), 1.0),
    "maximum": lambda a, x, step: Normal(torch.maximum(x, a), 1.0),
    "a kink by where": lambda a, x, step: Normal(torch.where(x > a, x - a, 0.0), 1.0),
    "detached": lambda a, x, step: Normal(a * x + (x.detach() > 0), 1.0),
    "a scored draw": lambda a, x, step: x + (step.sample(Exponential(a), score=True) < 1),
    "a count": lambda a, x, step: Normal(x + (step.sample(Poisson(a)) > 1), 1.0),
    "the library's laws": lambda a, x, step: torchsr.distributions.TruncatedNormal(x, a, low=0.0),
}


@pytest.mark.parametrize("methods", JUMPS.values(), ids=JUMPS)
def test_a_missed_jump_is_reported_with_its_line_and_the_cures(methods):
    if "initial" in methods:
        methods = {**methods, "observation": lambda a, x, step: Normal(x, 5 * a)}
    cures = r"test_gradient_warnings\.py.*score=True.*torchsr\.fit.*detach\(\)"
    with pytest.warns(UserWarning, match="misses a jump.*" + cures):
        backward(learning(0.7, **methods))


def test_the_warning_comes_once_and_only_from_backward():
    pf = torchsr.ParticleFilter(learning(0.7, transition=event), 50)
    loss = pf([0.5, 1.0]).log_likelihood
    with pytest.warns(UserWarning, match="misses a jump") as caught:
        loss.backward()
        pf([0.5, 1.0]).log_likelihood.backward()
    assert len(caught) == 1


@pytest.mark.parametrize("transition", SMOOTH.values(), ids=SMOOTH)
def test_kinks_and_cures_are_quiet(transition):
    assert backward(learning(0.7, transition=transition)).isfinite()


def test_the_cure_gives_the_right_gradient():
    rate = torch.tensor(0.7, requires_grad=True)
    given = Normal(torch.tensor([0.0, 1.0]), 0.5).log_prob(torch.tensor(0.9)).exp()
    chances = Bernoulli(-torch.expm1(-rate)).log_prob(torch.tensor([0.0, 1.0])).exp()
    (exact,) = torch.autograd.grad((chances @ given).log(), rate)
    model = learning(
        torch.full((100, 1), 0.7),
        initial=lambda a, step: (step.sample(Exponential(a), score=True) < 1).float(),
        observation=lambda a, x, step: Normal(x, 0.5),
    )
    assert_mean(backward(model, repeated([0.9], 100), 2000), exact)


def test_candidates_of_no_weight_leave_the_gradient_alone():
    def below_zero(a, x, step):
        return lambda y: Normal(0.0, 1.0).cdf(-x / a).log()[..., 0]

    model = learning(
        torch.full((100, 1), 0.3), initial=lambda a, step: Normal(1.0, 1.0), observation=below_zero
    )
    scale = torch.tensor(0.3, requires_grad=True)
    (exact,) = torch.autograd.grad(torch.special.log_ndtr(-1 / (1 + scale**2).sqrt()), scale)
    assert_mean(backward(model, repeated([0.0], 100), 5000), exact)


def test_nan_padding_leaves_the_gradient_alone():
    def gradient(padding):
        model = learning(0.7, transition=lambda a, x, step: Normal(x, (a * step.inputs).sqrt()))
        y = torch.tensor([[0.2, 0.9, 1.1], [1.0, 2.1, math.nan]])[..., None]
        inputs = torch.tensor([[1.0, 0.5, 2.0], [1.0, 2.0, padding]])[..., None]
        torchsr.ParticleFilter(model, 200)(y, inputs, seed=0).log_likelihood.sum().backward()
        return model.a.grad

    torch.testing.assert_close(gradient(0.0), gradient(1.0))


def test_any_other_nan_is_traced_to_its_line():
    def observation(a, x, step):
        return Normal(torch.where(x.detach() > 0, (a * x).sqrt(), 0.0), 1.0)

    message = r"`model\.a` is NaN\. In `observation`, at .*test_gradient_warnings\.py"
    with pytest.warns(UserWarning, match=message):
        assert backward(learning(0.7, observation=observation)).isnan()


@pytest.mark.eager_only
def test_the_kalman_filter_reports_a_nan_too():
    model = learning(0.7, transition=lambda a, x, step: Normal(x, (a * step.inputs).sqrt()))
    loss = torchsr.KalmanFilter(model)([0.2, 0.9, None], [1.0, 0.5, 0.0]).log_likelihood
    with pytest.warns(UserWarning, match=r"`model\.a` is NaN.*lengths="):
        loss.backward()
