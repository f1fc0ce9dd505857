import collections
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from support import EVERY, M_LOG_LIKELIHOOD, SR, assert_mean, over
from torch import nn
from torch.autograd import forward_ad

import torchsr
from torchsr.pyro import SMC, SMCFailed, SMCFilter

Y = torch.tensor([1.0, 2.0])
LAYERS = {
    name: EVERY[name]
    for name in ("adaptive", "soft", "sequential", "cyclic-reweight", "independent", "transport")
}


def walk(y, mu=0.0):
    x = mu
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        pyro.sample(f"y{t}", dist.Normal(x, 1.0), obs=y_t)


def towards_y(y, mu=0.0):
    x = 0.0
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal((x + y_t) / 2, 0.9))


def runs(model, *args, count=30, size=300, **options):
    return [SMC(model, size, **options).run(*args) for _ in range(count)]


def likelihoods(*args, **options):
    return torch.stack([smc.log_likelihood for smc in runs(*args, **options)])


def test_a_walk_agrees_with_kalman():
    y = torch.tensor([0.5, 2.0, 3.5, math.nan, 6.0, 5.0, 7.5, 9.0])
    exact = torchsr.KalmanFilter(torchsr.models.LinearGaussian(1, 1, 1, 1, 0, 1))(y)
    found = runs(walk, y, size=2000)
    running = torch.stack([smc.running_log_likelihood for smc in found])
    assert_mean(running, exact.log_likelihood_increments.cumsum(0))
    seen = ~y.isnan()
    prior = torch.arange(1.0, 9).minimum(torch.arange(1.0, 9)[:, None])
    smoothed = prior[:, seen] @ torch.linalg.solve(prior[seen][:, seen] + torch.eye(7), y[seen])
    means = [[x.mean() for x in smc.get_samples().values()] for smc in found]
    assert_mean(torch.tensor(means), smoothed)


@over(LAYERS)
@pytest.mark.parametrize("guide", [None, towards_y])
def test_layers(resampler, guide):
    found = runs(walk, Y, count=20, size=100, guide=guide, resampler=resampler)
    assert_mean(torch.stack([smc.log_likelihood for smc in found]), M_LOG_LIKELIHOOD)
    assert_mean(torch.stack([smc.get_samples(500)["x1"].mean() for smc in found]), 1.4)


def test_summaries():
    smc = SMC(walk, 20, resampler=SR(3)).run(torch.zeros(4), torch.zeros(()).double())
    assert smc.draws.tolist() == [20 + 19 * 3] * 4
    assert smc.ess.shape == smc.distinct.shape == smc.running_log_likelihood.shape == (4,)
    assert ((smc.ess >= 1) & (smc.ess <= 20) & (smc.distinct <= 20)).all()
    assert smc.log_likelihood == smc.running_log_likelihood[-1]
    assert smc.log_likelihood.dtype == torch.float64


def test_a_discrete_chain_agrees_with_discrete_hmm():
    logits = torch.tensor(
        [[1.0, -1.0, 0.0], [0.0, 1.5, -1.0], [-2.0, 0.0, 1.0]], requires_grad=True
    )
    centres, y = torch.tensor([-2.0, 0.0, 2.0]), torch.tensor([-1.5, 0.3, 2.2, 1.0, -0.4])

    def chain(y):
        z = pyro.sample("start", dist.Categorical(logits=torch.zeros(3)))
        for t in pyro.markov(range(len(y))):
            z = pyro.sample(f"z{t}", dist.Categorical(logits=logits[z]))
            pyro.sample(f"y{t}", dist.Normal(centres[z], 1.0), obs=y[t])

    def uniform(y):
        for t in range(len(y)):
            pyro.sample(f"z{t}", dist.Categorical(logits=torch.zeros(3)))

    hmm = dist.DiscreteHMM(torch.zeros(3), logits, dist.Normal(centres, 1.0))
    exact = hmm.log_prob(y)
    (slope,) = torch.autograd.grad(exact, logits)
    for guide in (None, uniform):
        found = runs(chain, y, count=20, size=2000, guide=guide)
        assert_mean(torch.stack([smc.log_likelihood for smc in found]), exact)
        slopes = [torch.autograd.grad(smc.log_likelihood, logits)[0] for smc in found]
        assert_mean(torch.stack(slopes), slope)
        last = [smc.get_samples()["z4"].bincount(minlength=3) / 2000 for smc in found]
        assert_mean(torch.stack(last), hmm.filter(y).probs)


def summed_in_place(y):
    x = pyro.sample("e0", dist.Normal(0.0, 1.0))
    pyro.sample("y0", dist.Normal(x, 1.0), obs=y[0])
    x += pyro.sample("e1", dist.Normal(0.0, 1.0))
    pyro.sample("y1", torch.distributions.Normal(x, 1.0), obs=y[1])
    x += pyro.sample("e2", dist.Normal(0.0, 1.0))
    pyro.factor("nothing", 0 * x)


def plated(y):
    x, rows = 0.0, pyro.plate("rows", 2, dim=-2)
    for t in pyro.plate("time", len(y)):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        with rows:
            pyro.sample(f"nuisance{t}", dist.Normal(0.0, 1.0))
            with pyro.plate(f"columns{t}", 6, subsample_size=3), poutine.scale(scale=1 / 12):
                pyro.sample(f"y{t}", dist.Normal(x, 1.0), obs=y[t].expand(2, 3))


def masked(y):
    x, shown = 0.0, torch.tensor([True, False])
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        with pyro.plate(f"sensors{t}", 2):
            data = torch.stack([y_t, y_t + 50])
            if t:
                pyro.sample(f"y{t}", dist.Normal(x, 1.0), obs=data, obs_mask=shown)
            else:
                pyro.sample(f"y{t}", dist.Normal(x, 1.0).mask(shown), obs=data)


def factored(y):
    x = torch.zeros(())
    for t, y_t in enumerate(y):
        try:
            x = pyro.deterministic(f"sum{t}", x + pyro.sample(f"e{t}", dist.Normal(0.0, 1.0)))
            for half in "ab":
                pyro.factor(f"{half}{t}", dist.Normal(x, 1.0).log_prob(y_t) / 2)
        except Exception:
            x = x + 100


class Recurrent(PyroModule):
    """A network whose hidden state is the walk, with a prior on a weight that plays no part."""

    def __init__(self):
        super().__init__()
        self.cell = nn.RNNCell(1, 1, nonlinearity="relu", bias=False)
        nn.init.ones_(self.cell.weight_ih)
        nn.init.ones_(self.cell.weight_hh)
        self.unused = PyroSample(dist.Normal(0.0, 1.0))

    def forward(self, y):
        h = torch.full((1,), 20.0)
        for t, y_t in enumerate(y):
            e = pyro.sample(f"e{t}", dist.Normal(torch.zeros(1), 1.0).to_event(1))
            h = self.cell(e, h.expand_as(e))
            pyro.sample(f"y{t}", dist.Normal(h[..., 0] - 20 + 0 * self.unused, 1.0), obs=y_t)


def backwards(y):
    later = pyro.sample("x1", dist.Normal(1.0, 1.5))
    pyro.sample("x0", dist.Normal(0.3 * later, 1.2))


def second_only(y):
    pyro.sample("x1", dist.Normal(y[1], 1.5))


@pytest.mark.parametrize(
    ("model", "guide", "nesting", "steps"),
    [
        (summed_in_place, None, 0, 3),
        (plated, towards_y, 2, 2),
        (masked, None, 1, 2),
        (factored, None, 0, 2),
        (Recurrent(), None, 0, 2),
        (poutine.reparam(walk, {"x1": LocScaleReparam(0.0)}), None, 0, 2),
        (walk, backwards, 0, 2),
        (walk, second_only, 0, 2),
        (walk, AutoNormal(walk, init_scale=1.5), 0, 2),
    ],
)
def test_other_ways_to_write_model_m(model, guide, nesting, steps):
    layer = torchsr.SystematicResampler(1.0)
    found = runs(model, Y, count=20, guide=guide, max_plate_nesting=nesting, resampler=layer)
    assert_mean(torch.stack([smc.log_likelihood for smc in found]), M_LOG_LIKELIHOOD)
    assert len(found[0].ess) == steps


def test_a_guide_may_share_one_flow_among_its_steps():
    flow = dist.transforms.planar(1)

    def model(y):
        x = torch.zeros(1)
        for t, y_t in enumerate(y):
            x = pyro.sample(f"x{t}", dist.Normal(x, 1.0).to_event(1))
            pyro.sample(f"y{t}", dist.Normal(x[..., 0], 1.0), obs=y_t)

    def guide(y):
        base = dist.Normal(torch.ones(1), 2.0).to_event(1)
        for t in range(len(y)):
            pyro.sample(f"x{t}", dist.TransformedDistribution(base, [flow]))

    assert_mean(likelihoods(model, Y, guide=guide), M_LOG_LIKELIHOOD)


def test_no_site_is_scored_twice():
    scored = collections.Counter()

    class Counted(dist.Bernoulli):
        def log_prob(self, value):
            scored[round(self.probs.flatten()[0].item(), 2)] += 1
            return super().log_prob(value)

    def program(offset, observes):
        for t in range(4):
            pyro.sample(f"z{t}", Counted(offset + t / 100))
            if observes:
                pyro.sample(f"y{t}", Counted(0.9 + t / 100), obs=torch.ones(()))

    SMC(lambda: program(0.3, True), 50, lambda: program(0.5, False)).run()
    assert list(scored.values()) == [1] * 12


def test_samples_are_shaped_as_in_a_plain_run_and_feed_predictive():
    def model(y=None):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("pair", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("groups", 3):
            pyro.sample("nuisance", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(pyro.deterministic("same", mu, 0), 1.0), obs=y)
        pyro.sample("next", dist.Normal(mu, 1.0))

    smc = SMC(model, 100_000, max_plate_nesting=1).run(torch.full((3,), 2.0))
    samples = smc.get_samples(300)
    shapes = {name: value.shape[1:] for name, value in samples.items()}
    assert shapes == {"mu": (), "pair": (2,), "nuisance": (3,), "next": ()}
    assert len(smc.get_samples()["mu"]) == 100_000 and len(smc.ess) == 1
    assert_mean(samples["next"], 1.5)
    assert_mean((samples["mu"] - 1.5).square(), 0.25)
    assert_mean(Predictive(model, samples)()["y"], 1.5)


@over({name: LAYERS[name] for name in ("adaptive", "cyclic-reweight")})
def test_gradients(resampler):
    mu = torch.zeros((), requires_grad=True)
    found = runs(walk, Y, mu, guide=towards_y, resampler=resampler)
    assert_mean(torch.stack([torch.autograd.grad(smc.log_likelihood, mu)[0] for smc in found]), 0.8)


def test_forward_mode_keeps_the_score_term():
    def coin(chance):
        side = pyro.sample("coin", dist.Bernoulli(chance))
        pyro.sample("y", dist.Normal(side, 1.0), obs=torch.tensor(2.0))

    fit = dist.Normal(torch.tensor([0.0, 1.0]), 1.0).log_prob(torch.tensor(2.0)).exp()
    with torch.no_grad(), forward_ad.dual_level():
        chance = forward_ad.make_dual(torch.tensor(0.3), torch.ones(()))
        slopes = forward_ad.unpack_dual(likelihoods(coin, chance)).tangent
    assert_mean(slopes, (fit[1] - fit[0]) / (0.7 * fit[0] + 0.3 * fit[1]))


class DeepMarkov(nn.Module):
    def __init__(self):
        super().__init__()
        self.move = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)).requires_grad_(False)
        self.reader, self.combiner = nn.GRU(2, 8), nn.Linear(12, 4)

    def model(self, y):
        z = torch.zeros(2)
        for t in pyro.markov(range(len(y))):
            z = pyro.sample(f"z{t}", dist.Normal(self.move(z), 1.0).to_event(1))
            pyro.sample(f"y{t}", dist.Normal(z, 0.2).to_event(1), obs=y[t])

    def guide(self, y):
        pyro.module("networks", self)
        z, summaries = torch.zeros(2), torch.cat([self.reader(y)[0], y], -1)
        for t, summary in enumerate(summaries):
            out = self.combiner(torch.cat([z, summary.expand(*z.shape[:-1], -1)], -1))
            z = pyro.sample(f"z{t}", dist.Normal(out[..., :2], out[..., 2:].exp()).to_event(1))


@pytest.mark.filterwarnings("ignore:.*was not registered in the param store")
def test_svi_trains_the_guide_of_a_deep_markov_model():
    dmm, y = DeepMarkov(), torch.tensor([[1.0, -1.0], [-0.5, 1.5], [1.2, 0.3]])
    smc = SMC(dmm.model, 8, dmm.guide, torchsr.SystematicResampler(gradient="pathwise"))
    exact = SMC(dmm.model, 200_000).run(y).log_likelihood

    def gap():
        return exact - sum(smc.run(y).log_likelihood.item() for _ in range(20)) / 20

    def objective():
        pyro.factor("likelihood", smc.run(y).log_likelihood)

    assert gap() > 10
    svi = SVI(
        objective, lambda: None, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.98}), Trace_ELBO()
    )
    for _ in range(120):
        svi.step()
    assert gap() < 1


def after_x(rest):
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(rest(x), 1.0), obs=y[0])

    return model


def growing(calls):
    calls.append(None)
    pyro.sample(f"x{len(calls)}", dist.Normal(0.0, 1.0))


def crossed(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x * torch.ones(2), 1.0).to_event(1), obs=y)


class InitAndStep:
    init = step = None


MISTAKES = {
    "after site 'x'.*Boolean": lambda: SMC(after_x(lambda x: x if x > 0 else -x), 9).run(Y),
    "after site 'x'.*Scalar": lambda: SMC(after_x(lambda x: x.item()), 9).run(Y),
    "'y' changed.*mixes": lambda: SMC(after_x(lambda x: x.sum()), 7).run(Y),
    "'y' changed.*random": lambda: SMC(after_x(lambda x: x + torch.randn(())), 9).run(Y),
    "'y' changed.*dropout": lambda: SMC(after_x(lambda x: x + torch.rand_like(x)), 9).run(Y),
    "'y' changed.*plate": lambda: SMC(crossed, 9, max_plate_nesting=1).run(Y),
    "'x.' comes and goes": lambda: SMC(growing, 9).run([]),
    "(?s)site 'x0'.*max_plate_nesting": lambda: SMC(masked, 9).run(Y),
    r"'y0' of the model has batch shape \[7\]": lambda: SMC(walk, 7).run(torch.zeros(1, 7)),
    "two sample sites named 'x0'": lambda: SMC(lambda: (walk(Y), walk(Y)), 9).run(),
    "site 'x1', which is no latent": lambda: SMC(walk, 9, backwards).run(Y[:1]),
    "draws 'x1' jointly": lambda: SMC(walk, 9, AutoMultivariateNormal(walk)).run(Y),
    "'y' of the model gave a NaN": lambda: SMC(after_x(torch.log), 99).run(Y),
    "^index 2 is out": lambda: SMC(after_x(lambda x: Y[2]), 9).run(Y),
    "second propagation": lambda: SMC(walk, 9, resampler=torchsr.ResampleMove(1)),
    "Call `run`": lambda: SMC(walk, 9).get_samples(),
    "use torchsr.pyro.SMCFilter": lambda: SMC(InitAndStep(), 9),
    r"use torchsr.pyro.SMC\.": lambda: SMCFilter(walk, None, 9, 0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError, RuntimeError, IndexError), match=message):
        MISTAKES[message]()
    assert not poutine.runtime._PYRO_STACK and not poutine.runtime._DIM_ALLOCATOR._stack


def test_impossible_data_fails_at_its_step():
    def model(y):
        for t, y_t in enumerate(y):
            x = pyro.sample(f"x{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y{t}", dist.Uniform(x - 1, x + 1), obs=y_t)

    with pytest.raises(SMCFailed, match="step 1"):
        SMC(model, 50).run(torch.tensor([0.0, 99.0]))
