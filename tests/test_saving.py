"""What users save must open in every later release. Never regenerate the files in `stored/`."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from support import EVERY, SR, assert_same, over

import torchsr
from torchsr import ParticleFilter, models
from torchsr.proposals import GaussianProposal

STORED = Path(__file__).parent / "stored"
Y = [0.3, -1.2, None, 2.0, 0.1]


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def new_filter(resampler=None):
    model = models.StochasticVolatility(learn=["persistence", "scale"])
    return ParticleFilter(model, 8, resampler, GaussianProposal(1, 1, hidden_dim=2))


@over(EVERY)
def test_filters_survive_copying(resampler):
    pf, blank = new_filter(resampler), new_filter(resampler)
    for parameter in pf.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    blank.load_state_dict(through_a_file(pf.state_dict()))
    for other in (copy.deepcopy(pf), pickle.loads(pickle.dumps(pf)), blank):
        assert_same(other(Y, seed=0), pf(Y, seed=0))


def test_a_compiled_filter_pickles():
    pf = new_filter()
    expected = pf(Y, seed=0)
    pf.compile()
    assert_same(pickle.loads(pickle.dumps(pf))(Y, seed=0), expected)


@over(EVERY)
def test_a_saved_state_resumes_as_the_unbroken_run(resampler):
    pf = new_filter(resampler)
    state = through_a_file(pf(Y[:2], seed=0).state)
    assert_same(pf(Y[2:], state=state, seed=0).state, pf(Y, seed=0).state)


def test_whole_results_load_and_convert():
    result = new_filter()(Y, history=True)
    loaded = through_a_file(result)
    assert_same(loaded, result)
    double = loaded.to(torch.float64)
    assert (double.mean.dtype, double.history.ancestors.dtype) == (torch.float64, torch.long)
    assert result.state.to("meta").distinct.is_meta


def test_a_newer_format_is_refused():
    state = new_filter()(Y).state
    with pytest.raises(ValueError, match="format 3"):
        torchsr.FilterState.__new__(torchsr.FilterState).__setstate__(
            {**state.__getstate__(), "format": 3}
        )


def test_format_1_state_opens():
    state = torch.load(STORED / "state-1.pt", weights_only=True)
    assert state.t == 4 and state.particles.shape == (8, 1)
    assert state.log_likelihood.item() == pytest.approx(-8.31298, abs=1e-4)
    assert (state.ess.item(), state.distinct.item()) == pytest.approx((7.72822, 3), abs=1e-4)
    torch.testing.assert_close(state.expectation(lambda x: x), state.mean)
    torch.testing.assert_close(state.covariance()[0], state.variance)
    resumed = new_filter(SR(2)).step(float("nan"), state)
    assert resumed.t == 5 and resumed.log_likelihood == state.log_likelihood


def test_format_1_state_dicts_open():
    stored = torch.load(STORED / "state-dicts-1.pt", weights_only=True)
    pf, tracking = new_filter(), models.RangeBearing(learn="range_std")
    linear = models.LinearGaussian(1, 1, 1, 1, 0, 1, input_matrix=1, learn="transition_cov")
    for module, saved in zip((pf, tracking, linear), stored, strict=True):
        module.load_state_dict(saved)
    values = [pf.model.mean, pf.model.persistence, pf.model.scale, tracking.range_std]
    values += [tracking.bearing_std, linear.transition_cov, linear.observation_cov]
    assert [value.item() for value in values] == pytest.approx([-1, 0.8, 0.3, 0.5, 0.02, 2, 4])
    x, step = torch.tensor([[0.5]]), torchsr.Step(1, None, pf.model)
    law = pf.proposal(pf.model.transition(x, step), x, torch.tensor([1.5]), step)
    assert (law.mean.item(), law.stddev.item()) == pytest.approx((0.11363, 0.25236), abs=1e-4)
