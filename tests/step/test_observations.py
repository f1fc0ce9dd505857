"""Observations as functions, and models that read the last observation."""

import math

import pytest
import torch
from support import (
    M_LOG_LIKELIHOOD,
    TYPICAL,
    UNBIASED,
    assert_mean,
    assert_same,
    over,
    repeated,
    variant,
)
from torch.distributions import Normal
from user_models import assert_unbiased

from torchsr import FilterCollapse, ParticleFilter

pytestmark = pytest.mark.usefixtures("engine")

NAN = math.nan


def weighed_by(function):
    return variant(observation=lambda x, step: lambda y: function(x, y))


def gaussian(x, y):
    return Normal(x, 1.0).log_prob(y).sum(-1)


@over(UNBIASED)
def test_a_function_in_place_of_the_law(resampler):
    result = ParticleFilter(weighed_by(gaussian), 4, resampler)(repeated([1.0, 2.0], 3000))
    assert_unbiased(result, M_LOG_LIKELIHOOD, (result.state.mean, 1.4))


def test_clutter_gets_its_padding_as_it_is():
    def clutter(x, y):
        densities = Normal(x, 1.0).log_prob(y.nan_to_num()).exp()
        return (0.1 + torch.where(y.isnan(), 0.0, densities).sum(-1)).log()

    detections = torch.tensor([0.5, -2.0])
    shares = Normal(0.0, math.sqrt(2)).log_prob(detections).exp()
    result = ParticleFilter(weighed_by(clutter), 4)(repeated([[0.5, NAN, -2.0]], 4000))
    total = 0.1 + shares.sum()
    assert_unbiased(result, total.log(), (result.state.mean, shares @ detections / 2 / total))


def test_censoring_with_weights_of_zero():
    model = weighed_by(lambda x, y: torch.where(x > y, 0.0, -math.inf).sum(-1))
    result = ParticleFilter(model, 40)(repeated([0.0], 1000))
    assert_unbiased(result, math.log(0.5), (result.state.mean, math.sqrt(2 / math.pi)))
    with pytest.raises(FilterCollapse, match="at step 1"):
        ParticleFilter(model, 40)([0.0, 99.0])


@over(TYPICAL)
def test_a_series_with_nothing_observed_is_not_weighed(resampler):
    model = weighed_by(lambda x, y: 0 * x.sum(-1) - y.sum(-1))
    y = [[[1.0], [NAN], [NAN]], [[NAN], [2.0], [NAN]]]
    increments = ParticleFilter(model, 4, resampler)(y).log_likelihood_increments
    torch.testing.assert_close(increments, torch.tensor([[-1.0, 0, 0], [0, -2, 0]]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: x - y, r"gave shape \[.*5, 1\] at step 0.*sum over the last axis"),
        (lambda x, y: 0.0, "gave float at step 0"),
        (lambda x, y: (x - 9).log().sum(-1), r"`observation` gave a NaN or \+inf log-density at"),
        (lambda x, y: y[..., 3], "`observation` failed at step 0"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises((ValueError, IndexError), match=message):
        ParticleFilter(weighed_by(function), 5)([1.0])


def test_a_function_cannot_be_drawn_from():
    pf = ParticleFilter(weighed_by(gaussian), 3000)
    with pytest.raises(TypeError, match="can weigh y but not draw it"):
        pf.model.simulate(2)
    ahead = pf.forecast(pf.step(NAN), 2)
    assert_mean(ahead.states[..., 0].square(), [2, 3])
    with pytest.raises(TypeError, match="no observations were drawn"):
        ahead.observation_quantile(0.5)


def autoregression():
    """The state is the last y, or 0 where there is none, and y is half of that plus noise."""
    return variant(
        initial=lambda step: torch.tensor([0.0 if step.previous_y is None else NAN]),
        transition=lambda x, step: step.previous_y.nan_to_num(),
        observation=lambda x, step: Normal(x / 2, 1.0),
    )


SERIES = torch.tensor([[1.0, -2.0, NAN, 0.5, 3.0], [4.0, NAN, NAN, 1.0, -1.0]]).unsqueeze(-1)


@over(TYPICAL)
def test_previous_y_in_whole_and_resumed_runs(resampler):
    pf = ParticleFilter(autoregression(), 4, resampler)
    result = pf(SERIES, seed=0)
    before = torch.cat([torch.zeros(2, 1, 1), SERIES[:, :-1].nan_to_num()], 1)
    torch.testing.assert_close(result.mean, before)
    exact = Normal(before / 2, 1.0, validate_args=False).log_prob(SERIES).nansum((1, 2))
    torch.testing.assert_close(result.log_likelihood, exact)
    # A stream may well reuse one tensor for all its observations.
    state, buffer = None, torch.empty(2, 1)
    for y_t in SERIES.unbind(1):
        state = pf.step(buffer.copy_(y_t), state, seed=0)
    assert_same(state, result.state)


def test_the_observation_and_the_proposal_see_previous_y_too():
    def last(step):
        return 0.0 if step.previous_y is None else step.previous_y

    def proposal(prior, x, y, step):
        return Normal((prior.mean + y - last(step)) / 2, 1.0)

    model = variant(observation=lambda x, step: Normal(x + last(step), 1.0))
    result = ParticleFilter(model, 4, proposal=proposal)(repeated([1.0, 3.0], 3000))
    assert_unbiased(result, M_LOG_LIKELIHOOD, (result.state.mean, 1.4))


@pytest.mark.parametrize("batch", [(), (2,), (2, 3)])
def test_simulate_feeds_its_draws_back(batch):
    x, y = autoregression().simulate(4, batch)
    assert torch.equal(x[..., 1:, :], y[..., :-1, :]) and y.shape == (*batch, 4, 1)


@pytest.mark.parametrize("series", [SERIES, SERIES[0]])
def test_a_forecast_feeds_each_paths_draws_back(series):
    pf = ParticleFilter(autoregression(), 3000)
    ahead = pf.forecast(pf(series).state, 3)
    assert torch.equal(ahead.states[..., 1:, :], ahead.observations[..., :-1, :])
    errors = ahead.observations[..., 0] - series[..., -1, :] * torch.tensor([0.5, 0.25, 0.125])
    assert_mean(errors, 0.0)
    assert_mean(errors.square(), [1, 1.25, 1.3125])


def test_a_gap_in_previous_y_is_named():
    model = variant(transition=lambda x, step: Normal(x + step.previous_y, 1.0))
    with pytest.raises(ValueError, match=r"`transition` .* step 2.*gap in `step.previous_y`"):
        ParticleFilter(model, 5)([1.0, None, 2.0])
