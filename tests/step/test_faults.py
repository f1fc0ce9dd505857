"""Impossible values, broken models and mistaken calls."""

import concurrent.futures
import gc
import math

import pyro.distributions
import pytest
import torch
from support import (
    EVERY,
    SCHEDULES,
    SELECTING,
    SR,
    TYPICAL,
    ModelM,
    TwoRegimes,
    assert_mean,
    boxed,
    over,
    repeated,
    variant,
)
from torch import distributions as D

import torchsr
from torchsr import FilterCollapse, ParticleFilter

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize("validate", [None, True])
@over({name: layer for name, layer in SELECTING.items() if name != "multinomial"})
def test_a_value_outside_the_support_has_weight_zero(resampler, validate):
    model = variant(
        transition=lambda x, step: pyro.distributions.Delta(x),
        observation=lambda x, step: D.Uniform(x - 1, x + 1, validate_args=validate),
    )
    pf = ParticleFilter(model, 2, resampler)
    state = pf.step(math.nan)
    state.particles[:, 0] = torch.tensor([0.0, 5.0])
    state = pf.step(0.5, state)
    assert state.log_likelihood.exp() == pytest.approx(0.25)
    assert state.log_weights.exp()[state.particles[:, 0] == 0].sum() == pytest.approx(1)


def shifted_exponential(x):
    return D.TransformedDistribution(
        D.Exponential(torch.ones_like(x)), D.AffineTransform(x * 0, 1.0)
    )


def two_boxes(x):
    edges = torch.zeros_like(x).unsqueeze(-1) + torch.tensor([0.0, 1.0])
    return D.MixtureSameFamily(D.Categorical(logits=edges * 0), D.Uniform(edges, edges + 1))


@over(TYPICAL)
@pytest.mark.parametrize(
    "law",
    [
        lambda x: D.Exponential(torch.ones_like(x)),
        lambda x: D.Gamma(2 + 0 * x, 2.0),
        lambda x: D.LogNormal(0 * x - 0.02, 0.2),
        shifted_exponential,
        two_boxes,
    ],
)
def test_a_proposal_that_leaves_the_support(resampler, law):
    # Each law is positive with mean 1. The observation says nothing, but needs a positive state.
    model = variant(
        initial=lambda step: law(torch.zeros(1)),
        transition=lambda x, step: law(x.sqrt()),
        observation=lambda x, step: D.Normal(0 * x.log(), 1.0),
    )
    scale = torch.tensor(3.0, requires_grad=True)
    pf = ParticleFilter(model, 1000, resampler, lambda prior, x, y, step: D.Normal(1.0, scale))
    result = pf(repeated([0.0, 0.0], 40))
    assert_mean(result.log_likelihood, -math.log(math.tau))
    assert_mean(result.mean, 1.0)
    assert torch.autograd.grad(result.log_likelihood.sum(), scale)[0].isfinite()


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("reweight", [False, True])
def test_some_supports_wholly_impossible(schedule, reweight):
    pf = ParticleFilter(boxed(), 3, SR(2, schedule, reweight), on_collapse="continue")
    results = [pf(repeated([2.0, 2.5], 3000), history=True) for _ in range(30)]
    history, possible = results[0].history, results[0].running_log_likelihood > -math.inf
    outside = (history.particles[..., 0] - torch.tensor([2.0, 2.5])).abs() > 1
    assert (outside & possible).any()
    assert (history.log_weights[outside & possible] == -math.inf).all()
    if reweight:
        grid, normal = torch.linspace(1, 3, 2001), D.Normal(0.0, 1.0)
        density = normal.log_prob(grid).exp() * (normal.cdf(3.5 - grid) - normal.cdf(1.5 - grid))
        estimates = torch.stack([result.log_likelihood.exp().mean() for result in results])
        assert_mean(estimates, torch.trapezoid(density, grid) / 4)


@over(EVERY)
def test_collapse_names_the_step_and_the_series(resampler):
    y = torch.zeros(2, 3, 4, 1)
    y[1, 2, 2] = 100
    # Wide enough that only the outlier is impossible, even if nothing is ever resampled.
    wide = variant(observation=lambda x, step: D.Uniform(x - 9, x + 9))
    pf = ParticleFilter(wide, 50, resampler)
    with pytest.raises(FilterCollapse, match=r"step 2, in series \(1, 2\)"):
        pf(y)
    with pytest.raises(FilterCollapse, match="step 6, in series 2"):
        pf(y[1], state=pf(y[0]).state)
    pf.on_collapse = "continue"
    result = pf(y[1])
    assert result.log_likelihood.isfinite().tolist() == [True, True, False]
    assert pf.step(y[1, :, 0], result.state).log_likelihood[2] == -math.inf


def spoiled(x, step, value=math.nan):
    """`x`, but some candidates of step 2 are `value`."""
    return x.masked_fill((torch.rand_like(x) < 0.3) & (step.t == 2), value)


@over(EVERY)
@pytest.mark.parametrize("on_collapse", ["raise", "continue"])
@pytest.mark.parametrize(
    ("method", "law", "cause"),
    [
        ("transition", lambda x, step: D.Normal(spoiled(x, step), 1.0), "NaN or infinite value"),
        (
            "transition",
            lambda x, step: D.Normal(x, spoiled(x * 0 + 1, step, -1)),
            "invalid `scale`",
        ),
        ("observation", lambda x, step: D.Normal(spoiled(x, step), 1.0), "NaN or .inf log-density"),
        (
            "observation",
            lambda x, step: D.Normal(x, spoiled(x * 0 + 1, step, -1)),
            "invalid `scale`",
        ),
        ("observation", lambda x, step: D.Uniform(spoiled(x, step) - 9, x + 9), "invalid `low`"),
        (
            "observation",
            lambda x, step: D.Bernoulli(spoiled(x.sigmoid(), step, 2)),
            "invalid `probs`",
        ),
    ],
)
def test_a_broken_model_is_named(resampler, on_collapse, method, law, cause):
    pf = ParticleFilter(variant(**{method: law}), 30, resampler, on_collapse=on_collapse)
    with pytest.raises(ValueError, match=f"`{method}` gave an? {cause} at step 2") as caught:
        pf([0.0, 1.0, 0.0, 1.0])
    assert not isinstance(caught.value, FilterCollapse)


def test_other_sources_of_faults_are_named():
    with pytest.raises(ValueError, match="`initial` gave a NaN or infinite value at step 0"):
        ParticleFilter(ModelM(math.nan), 5)([0.0])
    with pytest.raises(ValueError, match="`proposal` gave an invalid `scale` at step 0"):
        ParticleFilter(ModelM(), 5, None, lambda prior, x, y, step: D.Normal(y, -1.0))([0.0])
    negative = variant(transition=lambda x, step: D.Normal(x, -1.0))
    for call in (lambda: negative.simulate(2), lambda: ParticleFilter(negative, 5)([0, None])):
        with pytest.raises(ValueError, match="`transition` gave an invalid `scale` at step 1"):
            call()
    counts = variant(transition=lambda x, step: D.Poisson(-x.exp()))
    with pytest.raises(ValueError, match="`transition` gave an invalid `rate` at step 1"):
        ParticleFilter(counts, 5)([0.0, 0.0])


def test_a_long_stream_keeps_small_increments_and_no_old_tensors():
    pf = ParticleFilter(variant(observation=lambda x, step: D.Uniform(0.0, 1.001)), 2)
    state = pf.step(0.5)
    # As after very many steps: in float32, an increment is far below the total's last digit.
    state.log_likelihood.fill_(-1e5)
    counts = []
    for _ in range(2):
        for _ in range(300):
            state = pf.step(0.5, state)
        counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0]
    state = pf([0.5] * 600, state=state).state
    assert state.log_likelihood.item() == pytest.approx(-1e5 - 1200 * math.log(1.001), abs=0.01)


def run(model, size=4, y=(1.0, 2.0), **options):
    return ParticleFilter(model, size, **options)(y)


def resume(size=4, y=(1.0,), convert=lambda state: state):
    return ParticleFilter(ModelM(), size)(y, state=convert(run(ModelM()).state))


def under_autocast():
    with torch.autocast("cpu"):
        run(ModelM())


MISTAKES = {
    "`transition` returned list at step 1": lambda: run(variant(transition=lambda x, step: [x])),
    "`proposal` returned NoneType": lambda: run(ModelM(), proposal=lambda *_: None),
    r"`observation` returned a distribution of shape \[1, 4\].*x\[..., :1\]": lambda: run(
        variant(observation=lambda x, step: D.Normal(x[..., 0], 1.0))
    ),
    r"`transition` returned a distribution of shape \[4\]": lambda: run(
        variant(transition=lambda x, step: D.Normal(x[..., 0], 1.0))
    ),
    r"`initial` returned a distribution of shape \[4, 1\]": lambda: run(ModelM(torch.zeros(4, 1))),
    "state has 1 coordinates": lambda: run(
        variant(transition=lambda x, step: D.Normal(x, torch.ones(2)))
    ),
    r"at most \.to_event\(1\)": lambda: run(
        variant(transition=lambda x, step: D.Independent(D.Normal(x, 1.0), 2))
    ),
    "must define `initial": lambda: run(torchsr.StateSpaceModel()),
    "model is the class ModelM": lambda: run(ModelM),
    "resampler is the class": lambda: run(ModelM(), resampler=torchsr.SystematicResampler),
    "num_particles must be at least 1": lambda: run(ModelM(), 0),
    "k must be at least 0": lambda: SR(-1),
    "k must be an integer": lambda: SR(2.0),
    "k must be from 0 to the number of particles, 4": lambda: ParticleFilter(ModelM(), 4, SR(5)),
    "Unknown schedule 'cycle'.*'cyclic'": lambda: SR(2, "cycle"),
    "Unknown gradient": lambda: SR(2, gradient="soft"),
    "Unknown on_collapse": lambda: run(ModelM(), on_collapse="skip"),
    "ess_threshold must be a number from 0 to 1": lambda: torchsr.SystematicResampler(50),
    "would bias the likelihood": lambda: SR(2, reweight=True, ess_threshold=0.5),
    "alpha must be above 0": lambda: torchsr.SoftResampler(0),
    "epsilon must be a positive": lambda: torchsr.TransportResampler(0),
    "blends particles": lambda: run(TwoRegimes(torch.zeros(2, 2)), resampler=EVERY["transport"]),
    "state has 4 particles.*filter has 5": lambda: resume(size=5),
    r"batch shape \[\].*batch shape \[2\]": lambda: resume(y=torch.zeros(2, 1, 1)),
    r"state\.to\(device, dtype\)": lambda: resume(convert=lambda state: state.to(torch.float64)),
    "state must be a FilterState, not FilterResult": lambda: resume(
        convert=lambda _: run(ModelM())
    ),
    "not torch.float16: half precision": lambda: run(ModelM().half()),
    "not torch.bfloat16: half precision": lambda: SR(1)(
        torch.zeros(2, 1), torch.zeros(2).bfloat16(), None
    ),
    "Autocast": under_autocast,
    "module mixes": lambda: run(
        torchsr.models.StochasticVolatility(), proposal=torch.nn.Linear(1, 1).double()
    ),
    "propagate must return": lambda: SR(1)(torch.zeros(2, 1), torch.zeros(2), lambda x, n: (x, x)),
    "1,000,000,000,000 candidates.*64,000 GB.*max_candidates": lambda: ParticleFilter(
        ModelM(), 10**6, SR(10**6)
    ),
    "300,000,000 candidates": lambda: run(ModelM(), 10**6, torch.zeros(300, 1, 1)),
    "100,000,000 candidates of 100 coordinates": lambda: run(ModelM(torch.zeros(100)), 10**8),
    "cannot run under vmap.*batch axes": lambda: torch.vmap(
        lambda y: run(ModelM(), y=y).log_likelihood, randomness="different"
    )(torch.zeros(3, 2)),
    "under vmap, and need not": lambda: torch.vmap(lambda mu: run(ModelM(mu)).log_likelihood)(
        torch.zeros(3)
    ),
    "needs the prior's density": lambda: run(
        variant(transition=lambda x, step: pyro.distributions.Delta(x)),
        proposal=lambda prior, x, y, step: D.Normal(y, 1.0),
    ),
    "state_dim=2": lambda: run(ModelM(), proposal=torchsr.proposals.GaussianProposal(2, 1)),
    "needs a Normal or MultivariateNormal observation": lambda: run(
        boxed(), proposal=torchsr.proposals.LinearizedProposal()
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        MISTAKES[message]()


def test_the_limit_can_be_moved():
    pf = ParticleFilter(ModelM(), 10, SR(10))
    pf.resampler.max_candidates = 99
    with pytest.raises(ValueError, match="100 candidates"):
        pf([1.0])
    pf.resampler.max_candidates = 100
    assert pf([1.0]).distinct == 10


def global_state():
    return D.Distribution._validate_args, torch.get_default_dtype(), torch.get_rng_state().tolist()


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
@pytest.mark.parametrize("method", ["initial", "observation"])
def test_global_state_survives_an_error(error, method):
    def fail(*_):
        raise error

    pf, before = ParticleFilter(variant(**{method: fail}), 4).double(), global_state()
    for call in (lambda: pf([1.0], seed=0), lambda: pf.model.simulate(1, seed=0)):
        with pytest.raises(error):
            call()
        assert global_state() == before


def test_global_state_survives_threads():
    pf, before = ParticleFilter(ModelM(), 50).double(), global_state()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(out.mean.dtype == torch.float64 for out in pool.map(pf, [[1.0] * 5] * 40))
    assert global_state()[:2] == before[:2]


def test_integers_do_not_round_a_scale_down():
    law = {"observation": lambda x, step: D.Normal(x, 1.5)}
    discrete = variant(initial=lambda step: D.Categorical(torch.ones(2)), **law)
    with pytest.raises(TypeError, match=r"`observation` gave Normal an integer.*\.float\(\)"):
        run(discrete)
    driven = variant(transition=lambda x, step: D.Normal(step.inputs, 1.5))
    with pytest.raises(TypeError, match="`transition` gave Normal an integer"):
        ParticleFilter(driven, 4)([1, 2], [0, 1])


@pytest.mark.parametrize(
    "law",
    [
        lambda x: D.Beta(x, 2.0),
        lambda x: D.Chi2(x),
        lambda x: pyro.distributions.GammaPoisson(x, 1.0),
        lambda x: D.MixtureSameFamily(
            D.Categorical(torch.ones(2)), D.Gamma(x[..., None], torch.ones(2))
        ),
    ],
)
def test_invalid_parameters_are_found_wherever_a_law_keeps_them(law):
    with pytest.raises(ValueError, match="`observation` gave an invalid"):
        run(variant(observation=lambda x, step: law(x)), 50, [0.0])


def test_an_overflowing_rate_has_weight_zero():
    model = variant(
        initial=lambda step: D.Normal(0.0, 50.0), observation=lambda x, step: D.Poisson(x.exp())
    )
    grid = torch.linspace(-30, 5, 5001)
    log_joint = D.Normal(0.0, 50.0).log_prob(grid) + grid - grid.exp()
    assert_mean(
        run(model, 1000, repeated([1.0], 100)).log_likelihood.exp(),
        torch.trapezoid(log_joint.exp(), grid),
    )


@pytest.mark.parametrize(
    ("law", "y", "expected"),
    [
        (
            D.Laplace(0.0, torch.tensor([1.0, 0.0]), validate_args=False),
            [1.0, None],
            -1 - math.log(2),
        ),
        (
            pyro.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2)).mask(
                torch.tensor(False)
            ),
            [1.0, 2.0],
            0,
        ),
        (
            pyro.distributions.ZeroInflatedDistribution(
                pyro.distributions.Gamma(2.0, 1.0), gate=torch.tensor(0.3)
            ),
            [0.0],
            math.log(0.3),
        ),
        (D.MultivariateNormal(torch.zeros(1), torch.eye(1)), [0.0], -math.log(math.tau) / 2),
    ],
)
def test_awkward_but_sound_observations(law, y, expected):
    pf = ParticleFilter(variant(observation=lambda x, step: law), 3).double()
    assert pf([y]).log_likelihood.item() == pytest.approx(expected, abs=1e-6)


def test_a_mixture_with_shared_weights_can_be_drawn_from():
    def outliers(x, step):
        parts = D.Normal(x[..., None], torch.tensor([1.0, 5.0]))
        return D.MixtureSameFamily(D.Categorical(torch.tensor([0.9, 0.1])), parts)

    assert_mean(variant(transition=outliers).simulate(2, 20_000)[0].diff(dim=1).square(), 3.4)
