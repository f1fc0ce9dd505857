"""Methods that make their own draws. Each is model M, written in another way."""

import math

import pyro.distributions
import pytest
import torch
from support import (
    M_LOG_LIKELIHOOD,
    SELECTING,
    SR,
    TYPICAL,
    UNBIASED,
    assert_mean,
    assert_same,
    over,
    repeated,
    variant,
)
from torch.distributions import Distribution, Normal, Poisson
from user_models import Epidemic, assert_unbiased

import torchsr
from torchsr import ParticleFilter

pytestmark = pytest.mark.usefixtures("engine")

HALF = math.sqrt(0.5)


class OnlySample(Distribution):
    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return self.loc + torch.randn(self._extended_shape(sample_shape))


def substeps(x, step):
    for _ in range(4):
        x = step.sample(Normal(x, 0.5))
    return x


def in_place(x, step):
    x += step.sample(Normal(0.0, 1.0))
    return x


WAYS = {
    "substeps": {"transition": substeps},
    "in place": {"transition": in_place},
    "draw, then law": {"transition": lambda x, step: Normal(step.sample(Normal(x, HALF)), HALF)},
    "randn_like": {"transition": lambda x, step: x + torch.randn_like(x)},
    "no feature axis": {"transition": lambda x, step: Normal(x[..., 0], 1).sample()[..., None]},
    "randn of one": {"transition": lambda x, step: x + torch.randn(1)},
    "randn, then law": {"transition": lambda x, step: Normal(x + HALF * torch.randn(()), HALF)},
    "randn_like, then law": {
        "transition": lambda x, s: Normal(x + HALF * torch.randn_like(x), HALF)
    },
    "both": {"transition": lambda x, step: step.sample(Normal(x, HALF)) + HALF * torch.randn(1)},
    "delta": {"transition": lambda x, step: pyro.distributions.Delta(x + torch.randn_like(x))},
    "only sample": {"transition": lambda x, step: OnlySample(x)},
    "only sample, drawn": {"transition": lambda x, step: step.sample(OnlySample(x))},
    "initial draw": {"initial": lambda step: step.sample(Normal(0.0, 1.0))},
    "initial randn": {"initial": lambda step: torch.randn(1)},
    "initial randn, then law": {"initial": lambda step: Normal(HALF * torch.randn(1), HALF)},
}
ways = pytest.mark.parametrize("methods", WAYS.values(), ids=WAYS)


def assert_is_model_m(methods, resampler):
    result = ParticleFilter(variant(**methods), 4, resampler)(repeated([1.0, 2.0], 4000))
    square = result.state.expectation(torch.square)
    assert_unbiased(result, M_LOG_LIKELIHOOD, (result.state.mean, 1.4), (square, 0.6 + 1.4**2))


@ways
@pytest.mark.parametrize("layer", ["systematic", "cyclic-reweight"])
def test_every_way_to_draw_is_exact(methods, layer):
    assert_is_model_m(methods, UNBIASED[layer])


@over(UNBIASED)
def test_substeps_are_exact_under_every_layer(resampler):
    assert_is_model_m(WAYS["substeps"], resampler)


@pytest.mark.parametrize("way", ["substeps", "randn_like", "randn of one", "initial randn"])
@over({name: layer for name, layer in SELECTING.items() if "adaptive" not in name})
def test_each_candidate_has_its_own_draws(way, resampler):
    pf = ParticleFilter(variant(**WAYS[way]).double(), 8, resampler)
    result = pf(repeated([1.0, 2.0, 0.0], 3), history=True)
    counted = [len(particles.unique()) for particles in result.history.particles.unbind(-2)]
    # The classical layers report the parents that they kept, and then move each copy anew.
    selects_last = isinstance(resampler, SR | torchsr.IndependentResampler | torchsr.ResampleMove)
    selects_last &= not getattr(resampler, "_draws_in_rounds", False)
    assert counted == (result.distinct.sum(0).tolist() if selects_last else [8 * 3] * 3)


@pytest.mark.parametrize("size", [2, 3, 6])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_draw_whose_size_fits_the_particles_by_chance(size, batch):
    model = variant(
        initial=lambda step: torch.randn(6),
        transition=lambda x, step: 0 * x + torch.randn(6),
    )
    y = torch.full((*batch, 2, 6), math.nan)
    particles = ParticleFilter(model, size)(y, history=True).history.particles
    assert len(particles.unique()) == particles.numel()
    states, _ = model.simulate(2, size)
    assert len(states.unique()) == states.numel()


def test_a_shared_draw_keeps_each_series_with_its_own_inputs():
    def transition(x, step):
        return step.sample(Normal(x + step.inputs, 0.01)) + 0.01 * torch.randn(1)

    model = variant(initial=lambda step: torch.zeros(1), transition=transition)
    inputs = torch.arange(6.0).view(2, 3, 1, 1).expand(2, 3, 2, 1)
    result = ParticleFilter(model, 4, SR(2, "cyclic"))(inputs, inputs)
    assert torch.equal(result.state.particles.round(), inputs[..., 0, :].expand(4, 2, 3, 1))


@ways
def test_seeded_runs_resume_and_leave_the_generator_alone(methods):
    pf, y = ParticleFilter(variant(**methods), 5, SR(2, "cyclic")), [1.0, 2.0, None, 0.5]
    before, state = torch.get_rng_state(), None
    for y_t in y:
        state = pf.step(y_t, state, seed=3)
    assert_same(state, pf(y, seed=3).state)
    assert torch.equal(before, torch.get_rng_state())


@ways
def test_simulating_and_forecasting(methods):
    model = variant(**methods)
    x, y = model.simulate(2, 3000)
    assert_mean(torch.cat([x, y], 1)[..., 0].square(), [1, 2, 2, 3])
    pf = ParticleFilter(model, 1500)
    ahead = pf.forecast(pf([[[None]], [[None]]]).state, 2)
    assert_mean(ahead.observations[..., 0].square(), [[3, 4]] * 2)


@over(TYPICAL)
def test_an_epidemics_likelihood(resampler):
    resampler = resampler if resampler.unbiased else SR(2, reweight=True)
    result = ParticleFilter(Epidemic(torch.tensor(1.2)), 6, resampler)(repeated(Epidemic.Y, 2000))
    assert_unbiased(result, Epidemic.exact_log_likelihood(1.2))


@pytest.mark.parametrize(
    ("resampler", "draws"),
    [
        (None, 6),
        (SR(2), 6 + 5 * 2),
        (SR(2, "parallel"), 6 + 5 * 2),
        (SR(2, "cyclic"), 6 + 6 * 2),
        (torchsr.IndependentResampler(), 36),
        (torchsr.ResampleMove(2), 6 + 6 * 2),
    ],
)
def test_draws_counts_each_series_candidates(resampler, draws):
    y = [[[1.0], [None], [None]], [[1.0], [2.0], [None]]]
    result = ParticleFilter(variant(transition=substeps), 6, resampler)(y)
    assert result.draws.tolist() == [[draws, 6, 6], [draws, draws, 6]]
    assert result.state.draws.tolist() == [6, 6]


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x, step: step.sample(x), "`transition` failed at step 1: step.sample takes a dis"),
        (lambda x, step: step.sample(Normal(x[..., 0], 1.0)), "`step.sample` returned .* step 1"),
        (lambda x, step: step.sample(Normal(x, -1.0)), "`transition` gave an invalid `scale` at"),
        (lambda x, step: step.sample(Poisson(x - 9)), "`transition` gave an invalid `rate` at st"),
        (lambda x, step: (x - 9).sqrt(), "`transition` gave a NaN or infinite value at step 1"),
        (lambda x, step: x[..., 0], r"`transition` returned a tensor of shape \[5, 2\] at step 1"),
        (lambda x, step: torch.cat([x, x], -1), "at step 1, but the state has 1 coordinates"),
        (lambda x, step: None, "`transition` returned NoneType at step 1"),
        (lambda x, step: x @ torch.ones(3, 3), "`transition` failed at step 1: .*"),
        pytest.param(
            lambda x, step: x + torch.randn(1).item(),
            "one draw for all .* step.sample",
            marks=pytest.mark.eager_only,
        ),
    ],
)
def test_a_faulty_simulator_is_named(transition, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        ParticleFilter(variant(transition=transition), 5)(repeated([1.0, 2.0], 2))


@pytest.mark.parametrize("way", ["substeps", "randn_like", "randn, then law", "only sample"])
def test_a_proposal_for_a_simulator_is_refused(way):
    pf = ParticleFilter(variant(**WAYS[way]), 5, proposal=lambda prior, x, y, step: Normal(y, 1.0))
    with pytest.raises(TypeError, match=r"`transition` gave none at step 1.*SemiIndependent"):
        pf([1.0, 2.0])


@pytest.mark.parametrize("way", ["draw, then law", "randn_like, then law"])
def test_a_proposal_for_the_law_that_follows_a_draw(way):
    def proposal(prior, x, y, step):
        return Normal((prior.mean + y) / 2, 1.0)

    pf = ParticleFilter(variant(**WAYS[way]), 4, SR(2, "cyclic", reweight=True), proposal)
    result = pf(repeated([1.0, 2.0], 4000))
    assert_unbiased(result, M_LOG_LIKELIHOOD, (result.state.mean, 1.4))


def test_an_overlapping_copy_reads_before_it_writes(engine):
    def shift(x, step):
        x[..., 1:] = x[..., :-1]
        x[..., :1] += 1
        return x

    model = variant(
        initial=lambda step: torch.zeros(4),
        transition=shift,
        observation=lambda x, step: Normal(x[..., :1], 1.0),
    )
    last = torchsr.ParticleFilter(model, 8)(torch.zeros(30)).mean[-1]
    torch.testing.assert_close(last, torch.tensor([29.0, 28, 27, 26]))


@pytest.mark.parametrize("noise", ["step.sample", "randn_like", "randn(1)"])
def test_a_draw_in_observation_is_never_shared(engine, noise):
    draw = {
        "step.sample": lambda x, step: step.sample(Normal(0.0, 1.0)),
        "randn_like": lambda x, step: torch.randn_like(x),
        "randn(1)": lambda x, step: torch.randn(1),
    }[noise]
    model = variant(observation=lambda x, step: Normal(x + 3 * draw(x, step), 1.0))
    result = torchsr.ParticleFilter(model, 5000)(repeated([0.3], 20), seed=0)
    assert_mean(result.log_likelihood, Normal(0.0, 11**0.5).log_prob(torch.tensor(0.3)))
    assert result.log_likelihood.std() < 0.1
    assert_mean(model.simulate(1, 500, seed=0)[1].square(), 11.0)
