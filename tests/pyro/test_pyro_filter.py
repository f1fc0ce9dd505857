import functools
import math

import pyro
import pyro.distributions as dist
import pyro.infer
import pytest
import torch
from pyro import poutine
from pyro.contrib.epidemiology import compartmental
from pyro.contrib.epidemiology.models import SimpleSIRModel
from pyro.infer.smcfilter import SMCFailed
from pyro.nn import PyroModule, PyroParam
from support import EVERY, M_LOG_LIKELIHOOD, SR, assert_mean, over

import torchsr
from torchsr.pyro import SMCFilter

LAYERS = {name: layer for name, layer in EVERY.items() if name != "move"}
TYPICAL = {name: LAYERS[name] for name in ("systematic", "sequential", "cyclic-reweight")}


class Program:
    """A model or guide whose `init` and `step` are one function `(state, y)`."""

    def __init__(self, body):
        self.init = self.step = body


def walk(state, y, mu=0.0):
    state["x"] = pyro.sample("x", dist.Normal(state.get("x", mu), 1.0))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


def towards_y(state, y):
    pyro.sample("x", dist.Normal((state.get("x", 0.0) + y) / 2, 0.9))


def run(model, guide=None, resampler=None, y=(1.0, 2.0), size=300, nesting=0, kind=SMCFilter):
    wrap = lambda body: body if body is None or hasattr(body, "init") else Program(body)  # noqa: E731
    options = {} if resampler is None else {"resampler": resampler}
    smc = kind(wrap(model), wrap(guide), size, nesting, **options)
    for t, y_t in enumerate(torch.as_tensor(y)):
        (smc.step if t else smc.init)(y_t)
    return smc


def likelihoods(*args, runs=40, **kwargs):
    return torch.stack([run(*args, **kwargs).log_likelihood for _ in range(runs)])


@over(LAYERS)
@pytest.mark.parametrize("guide", [None, towards_y])
def test_agrees_with_gaussian_hmm(resampler, guide):
    y, unit = torch.tensor([1.0, 2.0, 0.5]), dist.Normal(torch.zeros(1), 1.0).to_event(1)
    # GaussianHMM's initial state comes one transition before the first observation.
    start = dist.Normal(torch.zeros(1), 1e-3).to_event(1)
    hmm = dist.GaussianHMM(start, torch.eye(1), unit, torch.eye(1), unit, duration=3)
    runs = [run(walk, guide, resampler, y, size=200) for _ in range(25)]
    posteriors, exact = [smc.get_empirical()["x"] for smc in runs], hmm.filter(y[:, None])
    assert_mean(torch.stack([smc.log_likelihood for smc in runs]), hmm.log_prob(y[:, None]))
    assert_mean(torch.stack([posterior.mean for posterior in posteriors]), exact.mean)
    assert_mean(torch.stack([posterior.variance for posterior in posteriors]), exact.variance)


@over(LAYERS)
def test_steps_run_once_and_fields_stay_aligned(resampler):
    calls, sizes = [], []

    def model(state, y):
        calls.append("model")
        before = state.get("x")
        walk(state, y)
        sizes.append(len(state["x"]))
        state.update({("twice", 0): 2 * state["x"][:, None].expand(-1, 3)})
        state[len(calls)] = state["x"] if before is None else state["x"] - before

    smc = run(model, lambda state, y: calls.append("guide"), resampler, [1.0, 2.0, 0.0], size=20)
    assert calls == ["guide", "model"] * 3 and smc.t == 2
    state = smc.state
    assert state._log_weights.shape == state["x"].shape == (20,)
    assert 1 <= smc.ess <= 20 and 1 <= smc.distinct <= 20
    assert smc.draws.shape == () and smc.draws == sizes[-1]
    torch.testing.assert_close(state["twice", 0][:, 1], 2 * state["x"])
    torch.testing.assert_close(state[2] + state[4] + state[6], state["x"])


def nested_plates(state, y):
    state["x"] = x = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
    with pyro.plate("rows", 2), pyro.plate("columns", 3):
        pyro.sample("nuisance", dist.Normal(0.0, 1.0))
        with poutine.scale(scale=1 / 6):
            pyro.sample("y", dist.Normal(x, 1.0), obs=y.expand(3, 2))


def masked(state, y):
    state["x"] = x = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
    with pyro.plate("sensors", 3), poutine.mask(mask=torch.tensor([True, False, True])):
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.stack([y, y + 50, y * math.nan]))
    pyro.sample("outside", dist.Exponential(x.exp()).mask(torch.tensor(False)), obs=-y)
    with pyro.plate("padding", 2), poutine.mask(mask=torch.tensor([False, False])):
        pyro.sample("padded", dist.Normal(x, 0.0), obs=torch.tensor([math.inf, 0.0]))
        law = dist.MultivariateNormal(x[..., None].expand(-1, -1, 2), torch.eye(2))
        pyro.sample("joint", law, obs=torch.zeros(2, 2))
    with poutine.mask(mask=False):
        pyro.sample("ignored", dist.Exponential(x.exp()), obs=-y)


def subsampled(state, y):
    state["x"] = x = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
    with pyro.plate("copies", 10, subsample_size=2), poutine.scale(scale=0.1):
        pyro.sample("y", dist.Normal(x, 1.0), obs=y.expand(2))


def factored(state, y):
    state["x"] = x = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
    copy = pyro.sample("copy", dist.Delta(pyro.deterministic("same", x)))
    pyro.factor("y", dist.Normal(copy, 1.0).log_prob(y))


def with_a_coin(state, y):
    sign = 2 * pyro.sample("coin", dist.Bernoulli(0.3)) - 1
    state["x"] = state.get("x", 0.0) + sign * pyro.sample("move", dist.Normal(0.0, 1.0))
    state["regime"] = pyro.sample("regime", dist.Categorical(torch.ones(3)))
    pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)


def fair_coin(state, y):
    pyro.deterministic("note", y)
    pyro.sample("coin", dist.Bernoulli(0.5))


@over(TYPICAL)
@pytest.mark.parametrize(
    ("model", "guide", "nesting"),
    [
        (nested_plates, towards_y, 2),
        (masked, None, 1),
        (subsampled, None, 1),
        (factored, towards_y, 0),
        (with_a_coin, fair_coin, 0),
    ],
)
def test_other_ways_to_write_model_m(resampler, model, guide, nesting):
    assert_mean(likelihoods(model, guide, resampler, nesting=nesting), M_LOG_LIKELIHOOD)


@over(TYPICAL)
def test_empty_state_silent_init_and_float64(resampler):
    def stateless(state, y):
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=y)

    assert run(stateless, None, resampler).log_likelihood == pytest.approx(
        -2.5 - math.log(math.tau)
    )

    model = Program(walk)
    model.init = lambda state, y: state.update(x=pyro.sample("x", dist.Delta(y * 0)))
    y = torch.tensor([9.0, 1.0, 2.0], dtype=torch.float64)
    estimates = likelihoods(model, None, resampler, y)
    assert estimates.dtype == torch.float64 and run(walk).state._log_weights.dtype == torch.float32
    assert_mean(estimates, M_LOG_LIKELIHOOD)


@over(TYPICAL)
def test_a_guide_that_leaves_the_support(resampler):
    def model(state, y):
        state["x"] = pyro.sample("x", dist.Exponential(1.0))
        pyro.sample("y", dist.Uniform(0.0, 1 + 0 * state["x"].sqrt()), obs=y / 4)

    assert_mean(
        likelihoods(model, lambda *_: pyro.sample("x", dist.Normal(1.0, 3.0)), resampler), 0.0
    )


def test_failure_is_pyros_and_keeps_the_state():
    def model(state, y):
        state["x"] = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
        pyro.sample("y", dist.Uniform(state["x"] - 1, state["x"] + 1), obs=y)

    smc = run(model, None, SR(3), [0.0])
    before, total = smc.state["x"].clone(), smc.log_likelihood
    with pytest.raises(SMCFailed, match="step 1"):
        smc.step(torch.tensor(100.0))
    assert torch.equal(smc.state["x"], before) and smc.log_likelihood == total
    smc.step(torch.tensor(0.5))
    assert smc.t == 1 and torch.distributions.Distribution._validate_args


def sample(name, law, **kwargs):
    return lambda state, y: pyro.sample(name, law, **kwargs)


def turns_nan(state, y):
    walk(state, y)
    state["z"] = (state["x"] * 0 + 1.5 - y).sqrt()


MISTAKES = {
    "Guide cannot write": lambda: run(walk, lambda state, y: state.update(x=y)),
    "second propagation": lambda: SMCFilter(None, None, 5, 0, resampler=torchsr.ResampleMove(1)),
    "blends particles": lambda: run(sample("coin", dist.Bernoulli(0.5)), None, EVERY["transport"]),
    "site 'z' at step 0": lambda: run(walk, sample("z", dist.Normal(0.0, 1.0))),
    r"state\['x'\] has shape \[\]": lambda: run(lambda state, y: state.update(x=y)),
    "max_plate_nesting": lambda: run(sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(2, 1))),
    "Site 'f' of the model's `init` gave a NaN": lambda: run(
        lambda _, y: pyro.factor("f", y * math.nan)
    ),
    "Site 'x' of the model's `step` gave an invalid `scale` at step 1": lambda: run(
        lambda state, y: pyro.sample("x", dist.Normal(0.0, 1.5 - y))
    ),
    r"in state\['z'\], gave a NaN or infinite value at step 1": lambda: run(turns_nan),
    "Call `init`": lambda: SMCFilter(Program(walk), None, 5, 0).step(),
    "k must be from 0": lambda: SMCFilter(Program(walk), None, 5, 0, resampler=SR(6)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        MISTAKES[message]()


@over(TYPICAL)
def test_gradients(resampler):
    mu = torch.zeros((), requires_grad=True)
    estimates = likelihoods(functools.partial(walk, mu=mu), towards_y, resampler)
    assert_mean(
        torch.stack([torch.autograd.grad(e, mu, retain_graph=True)[0] for e in estimates]), 0.8
    )


@pytest.mark.parametrize("guide", [None, fair_coin])
def test_gradient_through_a_discrete_site(guide):
    chance = torch.tensor(0.3, requires_grad=True)

    def model(state, y):
        pyro.sample("y", dist.Normal(pyro.sample("coin", dist.Bernoulli(chance)), 1.0), obs=y)

    fit = dist.Normal(torch.tensor([0.0, 1.0]), 1.0).log_prob(torch.tensor(2.0)).exp()
    gradients = [
        torch.autograd.grad(run(model, guide, y=[2.0]).log_likelihood, chance)[0] for _ in range(40)
    ]
    assert_mean(torch.stack(gradients), (fit[1] - fit[0]) / (0.7 * fit[0] + 0.3 * fit[1]))

    own = torch.tensor(0.5, requires_grad=True)
    with pytest.raises(RuntimeError, match="has no rsample"):
        run(model, sample("coin", dist.Bernoulli(own))).log_likelihood.backward()


class LearnedModel(PyroModule):
    def __init__(self):
        super().__init__()
        self.mu = PyroParam(torch.tensor(-1.0))

    def init(self, state, y):
        walk(state, y, self.mu)

    step = init


class LearnedGuide(PyroModule):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(-0.5))

    def init(self, state, y):
        before = state.get("x", y)
        scale = pyro.param("scale", torch.tensor(2.5), constraint=dist.constraints.positive)
        pyro.sample("x", dist.Normal(before + self.gain * (y - before), scale))

    step = init


@pytest.mark.parametrize("how", ["torch", "svi"])
@pytest.mark.parametrize("part", ["model", "guide"])
def test_training(how, part):
    model, guide = LearnedModel(), LearnedGuide()
    size, gradient = (100, "score") if part == "model" else (2, "pathwise")
    smc = SMCFilter(model, guide, size, 0, resampler=SR(1, "cyclic", True, gradient=gradient))

    def program():
        smc.init(torch.tensor(1.0))
        smc.step(torch.tensor(2.0))
        pyro.factor("likelihood", smc.log_likelihood)

    svi = pyro.infer.SVI(
        program, lambda: None, pyro.optim.Adam({"lr": 0.03}), pyro.infer.Trace_ELBO()
    )
    program()
    optimizer = torch.optim.Adam(dict(pyro.get_param_store().named_parameters()).values(), 0.03)
    for _ in range(300):
        if how == "svi":
            svi.step()
        else:
            optimizer.zero_grad()
            program()
            smc.log_likelihood.neg().backward()
            optimizer.step()
    if part == "model":
        assert model.mu.item() == pytest.approx(4 / 3, abs=0.2)  # The maximum likelihood.
    else:
        assert guide.gain > 0 and pyro.param("scale") < 1.5  # The best are 0.5 and 0.7.


@pytest.mark.parametrize("resampler", [None, SR(4), SR(4, "cyclic")])
def test_epidemiology_heuristic(resampler, monkeypatch):
    monkeypatch.setattr(
        compartmental, "SMCFilter", functools.partial(SMCFilter, resampler=resampler)
    )
    data = torch.tensor([1.0, 0, 2, 3, 2, 4, 1, 0])
    guess = SimpleSIRModel(100, 7.0, data).heuristic(num_particles=256)
    assert guess["auxiliary"].shape == (2, 8)
    infections = -guess["S"].diff(prepend=torch.tensor([99.0]))
    assert (infections >= data).all()


@pytest.mark.parametrize("mask", [None, torch.tensor(True)])
def test_a_guide_that_is_a_flow_with_no_inverse(mask):
    flow = dist.transforms.planar(2)

    def guide(state, y):
        base = dist.Normal(torch.zeros(2), 1.5).to_event(1)
        positive = dist.transforms.ExpTransform(cache_size=1)
        with poutine.mask(mask=True if mask is None else mask):
            pyro.sample("x", dist.TransformedDistribution(base, [flow, positive]))

    model = sample("x", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    assert_mean(likelihoods(model, guide, y=[0.0]).exp(), 1.0)


def test_a_subclassed_law_draws_in_its_own_way():
    class Shifted(dist.MultivariateNormal):
        def __call__(self, *args):
            return super().__call__(*args) + 5

    law = Shifted(torch.zeros(2), torch.eye(2))
    assert_mean(run(lambda state, y: state.update(x=pyro.sample("x", law))).state["x"], 5.0)


@pytest.mark.parametrize(
    "hook", ["_update_weights", "_maybe_importance_resample", "_importance_resample"]
)
def test_pyros_private_hooks_are_refused(hook):
    with pytest.raises(TypeError, match=f"`{hook}`.*resampler="):
        run(walk, kind=type("Mine", (SMCFilter,), {hook: lambda *_: None}))
    assert run(walk, kind=type("Both", (SMCFilter, pyro.infer.SMCFilter), {})).t == 1
