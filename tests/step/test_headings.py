"""Coordinates that move by `AngleNormal` are summarised on the circle."""

import math

import pytest
import torch
from support import SR, assert_mean, repeated, variant
from torch.distributions import Independent, Normal, Uniform

from torchsr import AuxiliaryParticleFilter, FilterState, ParticleFilter, TransportResampler
from torchsr.distributions import AngleNormal

pytestmark = pytest.mark.usefixtures("engine")

WEST = [math.pi] * 3


def arc(angles):
    return (angles + math.pi) % math.tau - math.pi


def turned(x, step):
    return step.sample(AngleNormal(x[..., 1:], 0.1))


def stacked(x, step):
    place, heading = step.sample(AngleNormal(x, 0.1, angles=[1])).unbind(-1)
    return torch.stack([place, heading], dim=-1)


def sliced(x, step):
    drawn = step.sample(AngleNormal(x.flip(-1), 0.1, angles=[0]))
    return torch.cat([drawn[..., 1:], drawn[..., 0].unsqueeze(-1)], -1)


def assigned(x, step):
    x[..., 1:] = turned(x, step)
    return x


# In each, the first coordinate is a plain number, and the second a heading.
MOVES = {
    "law": lambda x, step: AngleNormal(x, 0.1, angles=[1]),
    "from the end": lambda x, step: Independent(AngleNormal(x, 0.1, angles=[-1]), 1),
    "draw": lambda x, step: step.sample(AngleNormal(x, 0.1, angles=slice(1, None))),
    "added": lambda x, step: x + step.sample(AngleNormal(0 * x, 0.1, angles=[1])),
    "joined": lambda x, step: torch.cat([x[..., :1] + turned(x, step).sin(), turned(x, step)], -1),
    "stacked": stacked,
    "sliced": sliced,
    "assigned": assigned,
}


def compass(transition=MOVES["law"]):
    """It starts with no idea of its heading."""
    return variant(
        initial=lambda step: Uniform(torch.tensor([10.0, -math.pi]), torch.tensor([30.0, math.pi])),
        transition=transition,
        observation=lambda x, step: AngleNormal(x[..., 1:], 0.1),
    )


@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
@pytest.mark.parametrize("resampler", [None, SR(2, "cyclic")])
def test_every_step_has_its_circular_moments(move, resampler):
    result = ParticleFilter(compass(move), 300, resampler)([*WEST, None], history=True)
    weights, (place, heading) = (
        result.history.log_weights.exp(),
        result.history.particles.unbind(-1),
    )
    centre = (weights * torch.exp(1j * heading)).sum(0).angle()
    assert (arc(centre - math.pi).abs() < 0.2).all()
    torch.testing.assert_close(arc(result.mean[:, 1] - centre), torch.zeros(4))
    torch.testing.assert_close(result.variance[:, 1], (weights * arc(heading - centre) ** 2).sum(0))
    torch.testing.assert_close(result.mean[:, 0], (weights * place).sum(0))


def test_a_robot_that_faces_west_has_the_kalman_filters_moments():
    result = ParticleFilter(compass(), 2000)(repeated(WEST, 30))
    assert_mean(arc(result.mean[..., 1] - math.pi), 0.0)
    assert_mean(result.variance[..., 1], [0.01, 0.02 / 3, 0.05 / 8])


@pytest.mark.parametrize("name", ["law", "joined"])
def test_a_stream_equals_the_whole_run_from_its_first_step(name):
    pf, state = ParticleFilter(compass(MOVES[name]), 300), None
    whole = pf(WEST, seed=0)
    for t, y_t in enumerate(WEST):
        state = pf.step(y_t, state, seed=0)
        torch.testing.assert_close((state.mean, state.variance), (whole.mean[t], whole.variance[t]))


def test_quantiles_covariances_and_forecasts_follow_the_circle():
    pf = ParticleFilter(compass(), 2000)
    result = pf(WEST, history=True)
    ahead = pf.forecast(result.state, 2)
    for quantile in (result.state.quantile, result.history.quantile, ahead.state_quantile):
        low, high = quantile([0.05, 0.95])[..., 1]
        assert ((high - low > 0.15) & (high - low < 0.7)).all()
        assert (arc((low + high) / 2 - math.pi).abs() < 0.1).all()
    variances = result.history.covariance().diagonal(0, -2, -1)
    torch.testing.assert_close(variances, result.variance, rtol=1e-4, atol=0)


def test_a_named_heading_after_other_entries():
    model = variant(
        initial=lambda step: {"n": torch.tensor([9, 9]), "heading": Uniform(-math.pi, math.pi)},
        transition=lambda x, step: {"heading": AngleNormal(x["heading"], 0.1), "n": x["n"]},
        observation=lambda x, step: AngleNormal(x["heading"], 0.1),
    )
    for y in (WEST, WEST[:1]):
        result = ParticleFilter(model, 1000)(y)
        assert (result.mean["heading"].abs() > 3).all()
        torch.testing.assert_close(result.mean["n"], torch.full((len(y), 2), 9.0))


def test_a_plain_normal_keeps_its_plain_mean():
    model = variant(
        initial=lambda step: Normal(10.0, 0.01),
        transition=lambda x, step: Normal(x, 0.01),
        observation=lambda x, step: AngleNormal(x, 1.0),
    )
    assert ((ParticleFilter(model, 10)(WEST).mean - 10).abs() < 0.1).all()


@pytest.mark.eager_only
@pytest.mark.parametrize("kind", [ParticleFilter, AuxiliaryParticleFilter])
def test_transport_averages_headings_on_the_circle(kind):
    def turned_by(centre):
        model = variant(
            initial=lambda step: Normal(centre, 0.2),
            transition=lambda x, step: AngleNormal(x, 0.05),
            observation=lambda x, step: AngleNormal(x, 0.3),
        )
        pf = kind(model, 50, TransportResampler(ess_threshold=1)).double()
        y = centre + torch.tensor([0.3, -0.3, 0.3, 0.2, -0.3, -0.2], dtype=torch.float64)
        whole = pf(y, seed=0)
        for cut in (1, 3):
            resumed = pf(y[cut:], state=pf(y[:cut], seed=0).state, seed=0)
            torch.testing.assert_close(resumed.mean, whole.mean[cut:])
        first = pf(y[:2], seed=0).state
        own = FilterState.from_particles(first.particles, first.log_weights, first.t)
        torch.testing.assert_close(pf(y[2:], state=own, seed=0).mean, whole.mean[2:])
        return whole

    east, west = turned_by(0.0), turned_by(math.pi)
    torch.testing.assert_close(west.log_likelihood, east.log_likelihood)
    torch.testing.assert_close(arc(west.mean - math.pi), east.mean)


@pytest.mark.eager_only
@pytest.mark.parametrize("angles", [[False, True], torch.tensor([False, True]), [[1]], [1.0]])
def test_angles_must_be_indices(angles):
    with pytest.raises(TypeError, match="not a mask"):
        AngleNormal(torch.zeros(2), 0.1, angles)
