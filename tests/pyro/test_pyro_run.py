"""`SMCFilter.run`, eager and compiled."""

import copy
import itertools
import math
import pickle

import pyro
import pyro.distributions as dist
import pyro.infer
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroParam
from support import EVERY, SR, assert_mean
from test_pyro_filter import (
    factored,
    fair_coin,
    masked,
    nested_plates,
    towards_y,
    walk,
    with_a_coin,
)

import torchsr
from torchsr import plot
from torchsr._compiled.plan import _program
from torchsr.pyro import SMC, SMCFailed, SMCFilter
from torchsr.tensorboard import TensorBoardLogger

Y = torch.tensor([1.0, 2.0, 0.5, -0.5])
both_ways = pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])


class Steps:
    """A model that starts at x = 0 and counts its steps. Each is `body(state, *arguments)`."""

    def __init__(self, body):
        self.body = body

    def init(self, state):
        self.t = 0
        state["x"] = pyro.sample("start", dist.Delta(torch.zeros(())))

    def step(self, state, *arguments):
        self.t += 1
        self.body(state, *arguments)


class GuideSteps(Steps):
    def init(self, state):
        self.t = 0


def make(model, guide=None, size=500, nesting=0, resampler=None, compiled=True):
    model = model if hasattr(model, "init") else Steps(model)
    guide = guide if guide is None or hasattr(guide, "init") else GuideSteps(guide)
    smc = SMCFilter(model, guide, size, nesting, resampler=resampler)
    if compiled:
        smc.compile(strict=True)
    return smc


def afresh(smc, *series):
    smc.init()
    return smc.run(*series)


def exact(y, shifts=0.0):
    """The running log-likelihood and the means of a walk from 0, with unit noise in all."""
    mean, variance, total, rows = torch.zeros(()), 0.0, torch.zeros(()), []
    for y_t, shift in zip(y, torch.as_tensor(shifts).expand(len(y)), strict=True):
        mean, variance = mean + shift, variance + 1
        if not y_t.isnan():
            total = total + dist.Normal(mean, math.sqrt(variance + 1)).log_prob(y_t)
            mean, variance = mean.lerp(y_t, variance / (variance + 1)), variance / (variance + 1)
        rows.append(torch.stack([total, mean]))
    return torch.stack(rows).unbind(1)


def assert_filters(smc, series, y, shifts=0.0, runs=40):
    results = [afresh(smc, *series) for _ in range(runs)]
    running, means = exact(y, shifts)
    assert_mean(torch.stack([each.running_log_likelihood for each in results]), running)
    assert_mean(torch.stack([each.mean["x"][:, 0] for each in results]), means)


@pytest.fixture
def traces(monkeypatch):
    """Gets an item for each record that is made of a step."""
    made, record = [], _program.record_step
    monkeypatch.setattr(_program, "record_step", lambda *a, **k: made.append(1) or record(*a, **k))
    return made


def test_an_eager_run_is_the_loop_of_step():
    by_hand, smc = (make(with_a_coin, fair_coin, 50, compiled=False) for _ in range(2))
    pyro.set_rng_seed(1)
    result = afresh(smc, (y for y in Y))
    pyro.set_rng_seed(1)
    by_hand.init()
    for t, y in enumerate(Y):
        before = by_hand.log_likelihood
        by_hand.step(y)
        x = by_hand.get_empirical()["x"]
        ours = result.mean["x"][t, 0], result.variance["x"][t, 0], result.ess[t]
        torch.testing.assert_close(ours, (x.mean, x.variance, by_hand.ess))
        assert result.running_log_likelihood[t] == by_hand.log_likelihood
        increment = by_hand.log_likelihood - before
        torch.testing.assert_close(result.log_likelihood_increments[t], increment)
    torch.testing.assert_close(dict(smc.state), dict(by_hand.state), rtol=0, atol=0)


@both_ways
def test_the_filter_is_left_as_by_step(compiled, tmp_path):
    def body(state, y):
        nested_plates(state, y)
        state["pair", 0] = torch.stack([state["x"], -state["x"]], -1)
        state["is_up"] = state["x"] > 0

    smc = make(body, towards_y, nesting=2, compiled=compiled)
    smc.init()
    smc.step(Y[0])
    result = smc.run(Y[1:3])
    state = smc.state
    assert smc.t == smc.model.t == smc.guide.t == result.state.t == 3
    assert type(smc.model.t) is int and state["pair", 0].shape == (500, 1, 1, 2)
    assert torch.equal(state["is_up"], state["x"] > 0)
    assert result.mean["pair", 0].shape == (2, 2) and result.state.particles["x"].shape == (500, 1)
    torch.testing.assert_close(result.mean["x"][-1, 0], smc.get_empirical()["x"].mean[0, 0])
    assert result.log_likelihood == smc.log_likelihood == result.running_log_likelihood[-1]
    last = result.ess[-1], result.distinct[-1], result.draws[-1]
    assert last == (smc.ess, smc.distinct, smc.draws)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, {"x": Y[1:3]})
    plot.estimate(result)
    smc.step(Y[3])
    assert smc.model.t == 4 and smc.log_likelihood == pytest.approx(exact(Y)[0][-1], abs=0.5)


@pytest.mark.parametrize(
    ("model", "guide", "nesting"),
    [
        (nested_plates, towards_y, 2),
        (masked, None, 1),
        (factored, towards_y, 0),
        (with_a_coin, fair_coin, 0),
    ],
)
def test_ways_to_write_a_walk(model, guide, nesting):
    assert_filters(make(model, guide, 2000, nesting), [Y], Y)


@pytest.mark.parametrize(
    "name", ["multinomial", "residual", "never", "sequential", "cyclic-reweight", "auto-reweight"]
)
def test_layers(name):
    assert_filters(make(walk, towards_y, resampler=EVERY[name]), [Y], Y)


GAPPY = torch.tensor([math.nan, 2.0, math.nan, -0.5, 1.0, 0.0, 0.3])


def own_data(state, t):
    walk(state, GAPPY[t])


def guide_if_observed(state, y):
    if y is not None:
        towards_y(state, y * pyro.param("trust", torch.tensor(0.8)))


@pytest.mark.parametrize(
    ("model", "guide", "series"),
    [
        (walk, None, [GAPPY]),
        (walk, None, [GAPPY.tolist()]),
        (walk, guide_if_observed, [[None if y.isnan() else y for y in GAPPY]]),
        (own_data, None, [range(len(GAPPY))]),
        (
            lambda state, row, key: walk(state, row[key][1]),
            None,
            [[{"y": (None, y)} for y in GAPPY], itertools.repeat("y")],
        ),
    ],
    ids=["nan", "floats", "none", "own", "nested"],
)
def test_missing_data(model, guide, series):
    with torch.no_grad():
        assert_filters(make(model, guide, 2000), series, GAPPY)


def test_a_step_with_only_nan_is_still_a_step():
    def model(state, y):
        walk(state, y)
        pyro.factor("toll", torch.tensor(-1.0))

    smc = make(model, resampler=torchsr.MultinomialResampler(1.0))
    result = afresh(smc, torch.tensor([3.0, math.nan]))
    assert result.log_likelihood_increments[1] == pytest.approx(-1) and result.distinct[1] < 400


def test_a_vector_with_some_coordinates_missing():
    covariance, y = torch.tensor([[2.0, 0.5], [0.5, 1.0]]), torch.tensor([math.nan, 0.7])

    def model(state, y):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
        loc = state["x"][:, None].expand(-1, 2)
        pyro.sample("y", dist.MultivariateNormal(loc, covariance), obs=y)

    assert_filters(make(model), [y.expand(3, 2)], y[1].expand(3))


def test_integer_states_and_data():
    moves = torch.tensor([[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]])
    seen, belief = torch.tensor([0, 2, 2, 1]), moves[0]

    def model(state, y):
        state["x"] = pyro.sample("x", dist.Categorical(moves[state["x"].long()]))
        pyro.sample("y", dist.Categorical(moves[state["x"]]), obs=y)

    smc = make(model, lambda state, y: pyro.sample("x", dist.Categorical(moves[y])))
    for y in seen:
        belief = (belief * moves[:, y]) @ moves
    assert_mean([afresh(smc, seen).log_likelihood.exp() for _ in range(40)], belief.sum())
    assert smc.state["x"].dtype == torch.int64


def test_a_guide_that_leaves_the_support_and_a_von_mises():
    def model(state, y):
        state["x"] = pyro.sample("x", dist.Exponential(1.0)).log()
        state["cosine"] = pyro.sample("angle", dist.VonMises(0.0, 2.0)).cos()

    smc = make(model, lambda *_: pyro.sample("x", dist.Normal(1.0, 3.0)))
    results, two = [afresh(smc, Y) for _ in range(40)], torch.tensor(2.0)
    assert_mean([each.log_likelihood.exp() for each in results], 1.0)
    cosine = torch.special.i1(two) / torch.special.i0(two)
    assert_mean([each.mean["cosine"][-1, 0] for each in results], cosine)


def test_float64_data_widen_the_weights():
    result = afresh(make(walk), Y.double()[:, None])
    assert result.log_likelihood.dtype == result.mean["x"].dtype == torch.float64


@pytest.mark.parametrize("how", ["SMC", "eager", "compiled"])
def test_masked_mixture(how):
    y = torch.tensor([0.0, 1.3])

    def model(state, y):
        state["x"] = x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 2):
            zero = dist.Delta(torch.zeros(()))
            pyro.sample("y", dist.MaskedMixture(y == 0, dist.Gamma(2.0, x.exp()), zero), obs=y)

    rates = dist.Normal(0.0, 1.0).icdf((torch.arange(4000) + 0.5) / 4000).exp()
    likelihood = dist.Gamma(2.0, rates).log_prob(y[1]).exp().mean()
    if how == "SMC":
        smc = SMC(lambda: model({}, y), 500, max_plate_nesting=1)
        assert_mean([smc.run().log_likelihood.exp() for _ in range(30)], likelihood)
        return
    smc = make(model, nesting=1, compiled=how == "compiled")
    runs = [afresh(smc, y.expand(2, 2)).log_likelihood.exp() for _ in range(30)]
    assert_mean(runs, likelihood**2)


def drifting(state, y):
    drift = pyro.param("drift", torch.tensor(0.3), constraint=dist.constraints.positive)
    state["x"] = pyro.sample("x", dist.Normal(state["x"] + drift, 1.0))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


@pytest.mark.parametrize("resampler", [None, SR(2, "cyclic", reweight=True)])
def test_gradients_in_parameters_and_data(resampler):
    smc, y = make(drifting, towards_y, 1000, resampler=resampler), Y.clone().requires_grad_()
    totals = [afresh(smc, y).log_likelihood for _ in range(40)]
    raw = pyro.param("drift").unconstrained()
    ours = zip(*(torch.autograd.grad(total, [raw, y]) for total in totals), strict=True)
    right = torch.autograd.grad(exact(y, raw.exp())[0][-1], [raw, y])
    for estimates, value in zip(ours, right, strict=True):
        assert_mean(torch.stack(estimates), value)


@pytest.mark.parametrize("guide", [None, fair_coin])
def test_gradient_through_a_discrete_site(guide):
    chance = torch.tensor(0.3, requires_grad=True)

    def model(state, y):
        pyro.sample("y", dist.Normal(pyro.sample("coin", dist.Bernoulli(chance)), 1.0), obs=y)

    smc, fit = make(model, guide), dist.Normal(torch.arange(2.0), 1.0).log_prob(Y[:, None]).exp()
    gradients = [torch.autograd.grad(afresh(smc, Y).log_likelihood, chance)[0] for _ in range(40)]
    assert_mean(gradients, ((fit[:, 1] - fit[:, 0]) / (0.7 * fit[:, 0] + 0.3 * fit[:, 1])).sum())


def test_a_discrete_guide_refuses_to_be_trained():
    own = torch.tensor(0.5, requires_grad=True)
    smc = make(with_a_coin, lambda *_: pyro.sample("coin", dist.Bernoulli(own)))
    with pytest.raises(RuntimeError, match="has no rsample"):
        afresh(smc, Y).log_likelihood.backward()


class LearnedGuide(PyroModule):
    def __init__(self):
        super().__init__()
        self.scale = PyroParam(torch.tensor(2.0), constraint=dist.constraints.positive)
        self.mix = torch.nn.Linear(1, 1)

    def init(self, state):
        pass

    def step(self, state, y):
        if y is not None:
            surprise = self.mix((y - state["x"])[:, None])[:, 0]
            gain = pyro.param("gain", torch.randn(()))
            pyro.sample("x", dist.Normal(state["x"] + gain * surprise, self.scale))


def test_svi_trains_a_guide_with_no_further_traces(traces):
    guide, pathwise = LearnedGuide(), torchsr.SystematicResampler(gradient="pathwise")
    smc = make(walk, guide, 2, resampler=pathwise)

    def objective():
        # The first step reads no parameter, so SVI must hear of them in another way.
        ys = [None, *(torch.randn(20).cumsum(0) + torch.randn(20))]
        pyro.factor("likelihood", afresh(smc, ys).log_likelihood)

    adam = pyro.optim.Adam({"lr": 0.05})
    svi = pyro.infer.SVI(objective, lambda: None, adam, pyro.infer.Trace_ELBO())
    for iteration in range(150):
        if iteration == 8:
            traces.clear()
        svi.step()
    assert not traces
    # The best are 0.5 and 0.71.
    assert (guide.mix.weight * pyro.param("gain")).item() == pytest.approx(0.5, abs=0.15)
    assert guide.scale.item() == pytest.approx(0.71, abs=0.15)


@pytest.mark.parametrize("are_local", [False, True])
def test_gradient_in_a_pyro_module(are_local):
    class Drifting(PyroModule):
        def __init__(self):
            super().__init__()
            self.drift = PyroParam(torch.tensor(0.3))

        def init(self, state):
            state["x"] = pyro.sample("start", dist.Delta(torch.zeros(())))

        def step(self, state, y):
            state["x"] = state["x"] + self.drift
            walk(state, y)

    with pyro.settings.context(module_local_params=are_local), poutine.trace(param_only=True):
        smc = make(Drifting())
        raw = smc.model.drift_unconstrained
        gradients = [torch.autograd.grad(afresh(smc, Y).log_likelihood, raw)[0] for _ in range(30)]
    assert_mean(gradients, torch.autograd.grad(exact(Y, raw)[0][-1], raw)[0])


def test_inference_mode():
    with torch.inference_mode():
        assert_filters(make(walk), [Y], Y)


def test_changes_of_the_store_take_effect():
    smc = make(drifting)
    with torch.no_grad():
        afresh(smc, Y)
        pyro.get_param_store()["drift"] = torch.tensor(0.8)
        assert_filters(smc, [Y], Y, 0.8)
        pyro.clear_param_store()
        assert_filters(smc, [Y], Y, 0.3)


def test_a_handler_that_replaces_a_parameter():
    smc = make(drifting, size=2000, compiled=False)
    smc.compile()
    afresh(smc, Y)
    with poutine.substitute(data={"drift": torch.tensor(0.8)}):
        with pytest.warns(UserWarning, match="may replace the parameter 'drift'"):
            afresh(smc, Y)
        assert_filters(smc, [Y], Y, 0.8)


def test_a_particle_filter_watches_the_store_but_tells_handlers(traces):
    class Model(torchsr.StateSpaceModel):
        def initial(self, step):
            return dist.Normal(pyro.param("start", torch.tensor(0.0)), 1.0)

        def transition(self, x, step):
            return dist.Normal(x, 1.0)

        def observation(self, x, step):
            return dist.Normal(x, 1.0)

    pf = torchsr.ParticleFilter(Model(), 50)
    pf.compile(strict=True)
    for _ in range(6):
        traces.clear()
        pf(Y).log_likelihood.backward()
    assert not traces
    for _ in range(2):
        assert "start" in poutine.trace(pf).get_trace(Y)


@pytest.mark.parametrize("model", [walk, drifting])
def test_a_seed_repeats_a_run_in_any_call_and_copy(model):
    def seeded(smc):
        pyro.set_rng_seed(3)
        return afresh(smc, Y).log_likelihood

    smc = make(model, towards_y)
    clones = copy.deepcopy(smc), pickle.loads(pickle.dumps(smc))
    assert len({seeded(each).item() for each in (smc, smc, *clones)}) == 1


def test_an_impossible_step_fails_as_in_pyro():
    def model(state, y):
        state["x"] = pyro.sample("x", dist.Normal(state["x"], 1.0))
        pyro.sample("y", dist.Uniform(state["x"] - 1, state["x"] + 1), obs=y)

    smc = make(model)
    with pytest.raises(SMCFailed, match="at step 3"):
        afresh(smc, torch.tensor([0.0, 1.0, 100.0, 0.0]))
    assert (smc.t, smc.model.t) == (2, 3) and abs(smc.get_empirical()["x"].mean - 1) < 1
    smc.step(torch.tensor(1.0))


def turns_nan(state, y):
    state["x"] = pyro.sample("x", dist.Normal(0.0, 1.0)) + y.sqrt()


def in_pairs(state, y):
    pair = torch.stack([y.abs(), y.sqrt()])
    pyro.sample("y", dist.Dirichlet(torch.ones(2)), obs=pair / 2)


FAULTS = {
    "Site 'x' of the model's `step` gave an invalid `scale` at step 3": lambda state, y: (
        pyro.sample("x", dist.Normal(0.0, y))
    ),
    r"in state\['x'\], gave a NaN or infinite value at step 3": turns_nan,
    "Site 'y' of the model's `step` observes an infinite value at step 3": lambda state, y: walk(
        state, 1 / (1 + y)
    ),
    "missing in some coordinates only at step 3, and the marginal of Dirichlet": in_pairs,
}


@both_ways
@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message, compiled):
    smc = make(FAULTS[message], compiled=compiled)
    with pytest.raises(ValueError, match=message):
        afresh(smc, torch.tensor([1.0, 1.0, -1.0, 1.0]))
    assert smc.t == 2


MISTAKES = {
    "Call `init` before `run`": lambda smc: smc.run(Y),
    r"same number of steps, not \[4, 3\]": lambda smc: afresh(smc, Y, Y[1:]),
    "series are empty": lambda smc: afresh(smc, []),
    "got a single Tensor": lambda smc: afresh(smc, Y, Y[0]),
    "got a dict": lambda smc: afresh(smc, {"y": Y}),
    "takes from 2 to 3 positional arguments": lambda smc: afresh(smc, Y, Y, Y),
}


@both_ways
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message, compiled):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        MISTAKES[message](make(walk, compiled=compiled))
