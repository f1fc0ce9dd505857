"""`step.repeat` in both engines, against plain loops and exact answers."""

import math
import types

import numpy as np
import pytest
import torch
from scipy import stats
from support import TYPICAL, assert_mean, over, repeated, variant
from torch import nn
from torch.distributions import Bernoulli, Binomial, Exponential, Multinomial, Normal, Poisson

import torchsr
from torchsr.distributions import AngleNormal
from torchsr.pyro import ParticleHMM

pytestmark = pytest.mark.usefixtures("engine")
TABLE, LIST = torch.linspace(-1, 2, 40).sin(), [0.3, -0.2, 0.5, 0.1, 0.9]


def plainly(body, state, count):
    for i in range(count):
        state = body(state, i)
    return state


def lagged(x, step, repeat):
    before = x

    def body(x, i):
        nonlocal before
        x, before = x + 0.1 * before, x
        return x

    return repeat(body, x, 5)


def counted(x, step, repeat):
    seen = []
    return repeat(lambda x, i: seen.append(0) or x.sin(), x, 5) + len(seen)


def tallied(x, step, repeat):
    tally = types.SimpleNamespace(time=0.0)
    return (
        repeat(lambda x, i: setattr(tally, "time", tally.time + 0.5) or x.sin(), x, 5) + tally.time
    )


def written_outside(x, step, repeat):
    total, clock = torch.zeros_like(x), torch.zeros(())
    x = repeat(lambda x, i: x + 0.1 * total.add_(x), x, 3)
    return repeat(lambda x, i: (clock.add_(0.5), x.cos())[1], x, 4) + clock


def in_place(x, i):
    x[..., 0] += 0.1 * x[..., 1]
    x[..., 1] *= 0.9
    return x


def with_body(body, count=5):
    return lambda x, step, repeat: repeat(lambda x, i: body(x, i, step), x, count)


LOOPS = {
    "arithmetic": with_body(lambda x, i, s: x.sin() + (i + 1) / 7 - i % 2 * 0.1 + (i == 2) * x),
    "tables": with_body(lambda x, i, s: x * TABLE[i] + TABLE[5 * s.t + i] + TABLE[-1 - i // 2]),
    "inputs": with_body(
        lambda x, i, s: x * s.inputs[..., i, None] + s.inputs[..., 2 * i + 1, None]
    ),
    "slices": with_body(lambda x, i, s: x * s.inputs[..., i : i + 1] + TABLE[2 * i : 2 * (i + 1)]),
    "rows": with_body(lambda x, i, s: x.cos() + s.inputs.unflatten(-1, (5, 2))[..., i, :]),
    "the state": with_body(lambda x, i, s: x + 0.1 * x[..., i % 2, None]),
    "math": with_body(lambda x, i, s: 0.5 * x + math.cos(s.t + i / 5) + np.exp(-0.1 * i)),
    "a tensor of i": with_body(lambda x, i, s: x * torch.tensor(i / 3).cos()),
    "a branch": with_body(lambda x, i, s: x.sin() if i == 3 else x + LIST[i]),
    "in place": with_body(lambda x, i, s: in_place(x, i)),
    "no pass": with_body(lambda x, i, s: x + 1, 0),
    "many passes": with_body(lambda x, i, s: x + 1e-3 * x.flip(-1).sin(), 1000),
    "a count of t": lambda x, s, repeat: repeat(lambda x, i: x.cos() + i, x, s.t + 1),
    "nested": lambda x, s, repeat: repeat(
        lambda x, i: repeat(lambda z, j: 0.5 * z.sin() + x * TABLE[3 * i + j], x, i + 1), x, 4
    ),
    "named": lambda x, s, repeat: (
        repeat(
            lambda z, i: {"sum": z["sum"] + z["x"][..., :1], "x": z["x"].cos()},
            {"x": x, "sum": 0},
            3,
        )["sum"]
        * x
    ),
    "nonlocal": lagged,
    "append": counted,
    "an attribute": tallied,
    "written outside": written_outside,
}


@pytest.mark.parametrize("name", LOOPS)
def test_it_gives_what_a_plain_loop_does(name):
    def filtered(pf):
        result = pf(torch.zeros(2, 3, 1, dtype=torch.float64), inputs)
        loss = result.log_likelihood.sum() + result.mean.sum()
        return result.mean, *torch.autograd.grad(loss, [start, inputs], materialize_grads=True)

    def model(repeat):
        return variant(
            initial=lambda step: start,
            transition=lambda x, step: LOOPS[name](x * start, step, repeat or step.repeat),
            observation=lambda x, step: Normal(x[..., :1], 2.0),
        ).double()

    start = torch.tensor([0.3, -0.7], dtype=torch.float64, requires_grad=True)
    inputs = torch.randn(2, 3, 10, dtype=torch.float64, requires_grad=name != "written outside")
    start.requires_grad_(inputs.requires_grad)
    ours, plain = torchsr.ParticleFilter(model(None), 5), torchsr.ParticleFilter(model(plainly), 5)
    plain._compiler = None
    if not inputs.requires_grad:
        filtered = lambda pf: pf(torch.zeros(2, 3, 1).double(), inputs).mean  # noqa: E731
    torch.testing.assert_close(filtered(ours), filtered(plain), rtol=1e-6, atol=1e-6)


class Diffusion(torchsr.StateSpaceModel):
    """Euler steps of an Ornstein-Uhlenbeck process, as many as `inputs` says."""

    def __init__(self, theta, exact=False):
        super().__init__()
        self.theta, self.exact = theta, exact

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        kept, scale, count = self.theta[..., :1], self.theta[..., 1:], step.inputs
        if self.exact:
            return Normal(
                x * kept**count, scale * ((1 - kept ** (2 * count)) / (1 - kept**2)).sqrt()
            )
        return step.repeat(lambda x, i: step.sample(Normal(kept * x, scale)), x, count)

    def observation(self, x, step):
        return Normal(x, 0.7)


@over(TYPICAL)
def test_uneven_intervals_agree_with_kalman_and_so_do_their_gradients(resampler):
    y, counts = (
        torch.tensor([0.5, -0.3, math.nan, 1.2, 0.4]),
        torch.tensor([[1.0, 3, 9, 1, 6], [2, 5, 1, 2, 1]]),
    )
    theta = torch.tensor([0.9, 0.4]).repeat(2, 1).requires_grad_()
    exact = torchsr.KalmanFilter(Diffusion(theta, True))(repeated(y, 2), counts[..., None])
    copies = theta.detach().repeat(40, 1, 1).requires_grad_()
    pf = torchsr.ParticleFilter(Diffusion(copies), 600, resampler)
    result = pf(y[:, None].expand(40, 2, -1, 1), counts[..., None])
    assert_mean(result.log_likelihood, exact.log_likelihood)
    assert_mean(result.mean, exact.mean)
    if resampler.unbiased and not isinstance(resampler, torchsr.ResampleMove):
        found = torch.autograd.grad(result.log_likelihood.sum(), copies)[0]
        assert_mean(found, torch.autograd.grad(exact.log_likelihood.sum(), theta)[0])


def test_each_pass_and_each_loop_has_draws_of_its_own():
    def initial(step):
        def inner(x, j):
            return x + step.sample(Normal(0.0, 1.0)) + (torch.rand_like(x) - 0.5) * 12**0.5

        def outer(x, i):
            return step.repeat(inner, x + step.sample(Poisson(2.0)) - 2, 5)

        return step.repeat(inner, step.repeat(outer, 0.0, 9), 6)

    x = torchsr.ParticleFilter(variant(initial=initial), 40_000)([math.nan]).state.particles
    assert_mean(torch.cat([x, x * x], 1), [0, 9 * (2 + 5 * 2) + 6 * 2])


class Deaths(torchsr.StateSpaceModel):
    """Twelve die one by one, each at the same rate: day by day, or event by event."""

    def __init__(self, log_rate, by_event):
        super().__init__()
        self.log_rate, self.by_event = log_rate, by_event

    def initial(self, step):
        return self.transition(torch.full((1,), 12.0), step)

    def transition(self, alive, step):
        def day(alive, i):
            return alive - step.sample(Binomial(alive, -torch.expm1(-self.log_rate.exp() / 7)))

        def event(x, i):
            wait = step.sample(Exponential(self.log_rate.exp() * x["alive"]), score=True)
            clock = x["clock"] + wait
            return {"alive": x["alive"] - (clock < 1).float(), "clock": clock}

        def is_over(x):
            return (x["clock"] >= 1) | (x["alive"] == 0)

        if self.by_event:
            return step.repeat(event, {"alive": alive, "clock": 0.0}, 12, is_over)["alive"]
        return step.repeat(day, alive, 7)

    def observation(self, alive, step):
        return Poisson(alive + 0.2)

    def exact(self, y):
        n = torch.arange(13.0)
        law = Binomial(n[:, None], (-self.log_rate.exp()).exp(), validate_args=False)
        moves = torch.where(n <= n[:, None], law.log_prob(n.minimum(n[:, None])).exp(), 0)
        belief = (n == 12).float()
        for seen in y:
            belief = belief @ moves * Poisson(n + 0.2).log_prob(seen).exp()
        return belief.sum()


@over({"systematic": None, "survivors only": torchsr.SemiIndependentResampler(3, reweight=True)})
@pytest.mark.parametrize("by_event", [False, True])
def test_discrete_simulators_give_the_exact_likelihood_and_gradient(by_event, resampler):
    y, log_rate = torch.tensor([7.0, 1, 0, 0]), torch.tensor(0.2, requires_grad=True)
    exact = Deaths(log_rate, by_event).exact(y)
    copies = log_rate.detach().repeat(300, 1).requires_grad_()
    likelihood = torchsr.ParticleFilter(Deaths(copies, by_event), 200, resampler)(repeated(y, 300))
    ratio = likelihood.log_likelihood.exp() / exact.detach()
    assert_mean(ratio, 1.0)
    slope = torch.autograd.grad(exact.log(), log_rate)[0]
    assert_mean(torch.autograd.grad(ratio.sum(), copies)[0], slope)


def test_simulations_forecasts_and_pyro_take_it():
    model = Deaths(torch.tensor(-1.0), by_event=True)
    alive, _ = model.simulate(2, 2000, seed=0)
    assert_mean(alive[..., 0], [12 * math.exp(-t / math.e) for t in (1, 2)])
    pf = torchsr.ParticleFilter(model, 2000)
    assert_mean(pf.forecast(pf.step(math.nan), 1).states, 12 * math.exp(-2 / math.e))
    y = torch.tensor([7.0, 6])
    found = ParticleHMM(pf, 2).log_prob(repeated(y, 20))
    assert_mean(found.exp() / model.exact(y), 1.0)


def test_candidates_stop_by_themselves_and_a_stopped_one_stays():
    def initial(step):
        def toss(x, i):
            return {"heads": step.sample(Bernoulli(0.3)), "tosses": x["tosses"] + 1}

        start = {"heads": step.sample(Bernoulli(0.2)), "tosses": torch.zeros(1, dtype=torch.long)}
        return step.repeat(toss, start, 10_000, until=lambda x: x["heads"] == 1)

    x = torchsr.ParticleFilter(variant(initial=initial), 20_000)([math.nan]).state.particles
    assert (x["heads"] == 1).all() and x["tosses"].dtype == torch.long
    assert_mean(
        (x["tosses"] == torch.arange(8)).float(), [0.2, *0.8 * stats.geom(0.3).pmf(range(1, 8))]
    )


def test_a_network_in_the_body_has_the_gradient_of_a_plain_loop():
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()

    def gradient(repeat):
        def transition(x, step):
            return (repeat or step.repeat)(lambda x, i: x + 0.2 * net(x), x, 6)

        model = variant(initial=lambda step: torch.ones(1), transition=transition).double()
        loss = torchsr.ParticleFilter(model, 3)([0.1, 0.5, 2.0]).log_likelihood
        return torch.autograd.grad(loss, list(net.parameters()))

    torch.testing.assert_close(gradient(None), gradient(plainly))


def test_a_heading_stays_an_angle():
    def transition(x, step):
        return step.repeat(lambda x, i: step.sample(AngleNormal(x, 0.1)), x, 4)

    model = variant(initial=lambda step: AngleNormal(math.pi, 0.1), transition=transition)
    result = torchsr.ParticleFilter(model, 2000)([math.nan] * 2)
    assert result.mean[1].abs() > 3.1 and result.variance[1] < 0.06


def shrinking(x, step):
    def body(z, i):
        return {"x": step.sample(Normal(z["x"], z["scale"])), "scale": z["scale"] - 1}

    return step.repeat(body, {"x": x, "scale": 2.5}, 6)["x"]


FAULTS = {
    "used up its `count` before `until` held.* at step 1": lambda x, step: step.repeat(
        lambda x, i: x + 1, x, 3, lambda x: x > 3
    ),
    "count that is negative or no whole number at step 1": lambda x, step: step.repeat(
        lambda x, i: x, x, 2.5 * step.inputs
    ),
    "`transition` gave an invalid `scale` at step 1": shrinking,
    "count of step.repeat must be": lambda x, step: step.repeat(lambda x, i: x, x, 2.0),
    "must return booleans": lambda x, step: step.repeat(lambda x, i: x, x, 2, lambda x: x),
    "last axis must have size 1": lambda x, step: step.repeat(
        lambda x, i: x, x, 2, lambda x: x[..., 0] > 0
    ),
    "Keep that axis": lambda x, step: step.repeat(lambda x, i: x[..., 0], x, 2),
    "got from its body Normal": lambda x, step: step.repeat(lambda x, i: Normal(x, 1.0), x, 2),
    r"returned a dict with the keys \['a'\]": lambda x, step: step.repeat(
        lambda x, i: {"a": x}, x, 2
    ),
    "from 1 of torch.int64 into 1 of torch.float32": lambda x, step: step.repeat(
        lambda x, i: x / 2, x.long(), 2
    ),
    "EulerMultinomial": lambda x, step: Multinomial(x[..., 0], torch.ones(1)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    pf = torchsr.ParticleFilter(variant(transition=FAULTS[message]), 50)
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        pf(torch.zeros(2, 2, 1), torch.ones(2))
