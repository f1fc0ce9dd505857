"""What users save must open in every later release. Never regenerate the files in `stored/`."""

import copy
import dataclasses
import io
import math
import pickle
from pathlib import Path

import pytest
import torch
from support import EVERY, SR, assert_same, over
from torch.distributions import Normal

import torchsr
from torchsr import ParticleFilter, models
from torchsr.distributions import AngleNormal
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
    pf.compile()
    expected = pf(Y, seed=0)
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
    with pytest.raises(ValueError, match="format 4"):
        torchsr.FilterState.__new__(torchsr.FilterState).__setstate__(
            {**state.__getstate__(), "format": 4}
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


def opened(name):
    """A stored record, which must have every field of today's and survive another saving."""
    record = torch.load(STORED / name, weights_only=True)
    assert repr(record) and dataclasses.asdict(record)
    return through_a_file(record.to(torch.float64).to(torch.float32).detach())


PUSHES = [0.0, 0.5, -0.5, 1.0, 0.0]


def pushed():
    return models.LinearGaussian(0.9, 0.5, 1, 1, 0, 1, input_matrix=1)


def test_format_1_result_opens_whole_and_resumes():
    result = opened("result-1.pt")
    history = result.history
    assert result.draws is None and result.state.draws is None
    assert result.log_likelihood.item() == pytest.approx(-6.9795, abs=1e-4)
    assert history.ancestors.shape == (8, 5) and history.inputs[:, 0].tolist() == PUSHES
    torch.testing.assert_close(history.expectation(lambda x: x), result.mean)
    torch.testing.assert_close(history.expectation(torch.square), result.expectation)
    torch.testing.assert_close(history.covariance()[..., 0], result.variance)
    torch.testing.assert_close(history.quantile(0.5)[-1], result.state.quantile(0.5))
    paths = torchsr.smooth(pushed(), result, 4)
    assert (paths.unsqueeze(1) == history.particles).any(1).all()

    pf, state = ParticleFilter(pushed(), 8), result.state
    resumed = pf([None, 0.4], [1.0, 0.0], state)
    assert resumed.state.t == 6 and resumed.draws.tolist() == [8, 8]
    assert resumed.running_log_likelihood[0] == result.log_likelihood
    assert pf.forecast(state, 2, [0.0, 0.0]).observations.shape == (8, 2, 1)


def test_format_1_forecast_opens():
    forecast = opened("forecast-1.pt")
    assert forecast.states.shape == forecast.observations.shape == (8, 3, 1)
    assert forecast.state_quantile(0.5)[:, 0].tolist() == pytest.approx(
        [0.2569, 0.668, 0.5078], abs=1e-4
    )
    assert forecast.observation_quantile(0.5)[:, 0].tolist() == pytest.approx(
        [-0.308, 0.6818, -0.185], abs=1e-4
    )


def test_format_1_kalman_result_opens_and_resumes():
    stored, today = opened("kalman-1.pt"), torchsr.KalmanFilter(pushed())(Y, PUSHES)
    for field in ("mean", "variance", "covariance", "log_likelihood_increments", "log_likelihood"):
        torch.testing.assert_close(getattr(stored, field), getattr(today, field))
    kalman = torchsr.KalmanFilter(pushed())
    resumed, whole = kalman([0.4], [1.0], stored), kalman([*Y, 0.4], [*PUSHES, 1.0])
    torch.testing.assert_close(resumed.mean, whole.mean[-1:])
    torch.testing.assert_close(resumed.log_likelihood, whole.log_likelihood)


class Rover(torchsr.StateSpaceModel):
    """The model of the files of format 2. It faces west, counts, and echoes the last y."""

    def initial(self, step):
        return {"count": torch.tensor([0]), "echo": torch.zeros(1), "heading": Normal(math.pi, 0.1)}

    def transition(self, x, step):
        heading = AngleNormal(x["heading"], 0.1)
        return {"count": x["count"] + 1, "echo": step.previous_y, "heading": heading}

    def observation(self, x, step):
        return AngleNormal(x["heading"], 0.2)


BEARINGS = [3.1, -3.1, 3.0, -3.125]


def test_format_2_named_state_opens_and_resumes():
    state = opened("state-2.pt")
    assert (state.t, state.draws, list(state.mean)) == (3, 22, ["count", "echo", "heading"])
    assert state.particles["count"].dtype == torch.long
    assert state.log_likelihood.item() == pytest.approx(1.7522, abs=1e-4)
    # The particles lie on both sides of ±π, so these hold only if the angle was remembered.
    assert state.particles["heading"].min() < -3 and state.particles["heading"].max() > 3
    torch.testing.assert_close(
        state.covariance()[2, 2:], state.variance["heading"], rtol=1e-3, atol=0
    )
    resumed = ParticleFilter(Rover(), 8).step(3.1, state)
    assert resumed.particles["count"].unique().tolist() == [4]
    assert resumed.particles["echo"].unique().tolist() == BEARINGS[-1:]


def test_format_2_result_opens_whole_and_resumes():
    result = opened("result-2.pt")
    assert result.log_likelihood.item() == pytest.approx(1.7522, abs=1e-4)
    assert result.draws.tolist() == [22] * 4
    assert result.history.quantile(0.5)["count"][:, 0].tolist() == [0, 1, 2, 3]
    assert result.mean["echo"][:, 0].tolist() == pytest.approx([0, *BEARINGS[:-1]])
    low, high = result.history.quantile([0, 1])["heading"]
    assert (high - low < 1).all()
    resumed = ParticleFilter(Rover(), 8)([None], state=result.state)
    assert resumed.log_likelihood == result.log_likelihood
    assert resumed.mean["echo"].item() == pytest.approx(BEARINGS[-1])


class Diary(torchsr.StateSpaceModel):
    """The model of the files of format 3. It adds up the times, and echoes the last y."""

    def initial(self, step):
        return {"times": torch.tensor([0]), "echo": torch.zeros(1), "level": Normal(0.0, 1.0)}

    def transition(self, x, step):
        level = Normal(x["level"], 1.0)
        return {"times": x["times"] + step.t, "echo": step.previous_y, "level": level}

    def observation(self, x, step):
        return Normal(x["level"], 1.0)


PANEL, LENGTHS = [[[0.5], [1.0], [1.5]], [[-1.0], [-2.0], [None]]], [3, 2]


@pytest.mark.parametrize("name", ["state-3.pt", "result-3.pt", "kalman-3.pt"])
def test_format_3_resumes_each_series_from_its_own_end(name):
    stored = opened(name)
    run = torchsr.KalmanFilter(Diary()) if "kalman" in name else ParticleFilter(Diary(), 8)
    resumed = run([[[None]], [[None]]], state=getattr(stored, "state", stored))
    assert resumed.mean["times"].flatten().tolist() == pytest.approx([6, 3])
    assert resumed.mean["echo"].flatten().tolist() == pytest.approx([1.5, -2])
    assert torch.equal(resumed.log_likelihood, stored.log_likelihood)


def test_format_3_predictions_open_and_a_resumed_run_predicts():
    result, ahead, exact = torch.load(STORED / "prediction-3.pt", weights_only=True)
    again = ParticleFilter(pushed(), 2000).predict(result, seed=0)
    for each in (ahead, again):
        torch.testing.assert_close(each.state_mean(), exact.state_mean(), atol=0.15, rtol=0)
    today = torchsr.KalmanFilter(pushed())
    residuals = today.predict(today(Y, PUSHES)).residuals(Y)[3:]
    torch.testing.assert_close(exact.residuals(Y[3:]), residuals)


def test_format_3_keeps_the_lengths_and_the_exact_moments():
    paths = torchsr.smooth(Diary(), opened("result-3.pt"), 4)
    assert paths["times"][0, :, :, 0].tolist() == [[0, 1, 3], [0, 1, 1]]
    today = torchsr.KalmanFilter(Diary())(PANEL, lengths=LENGTHS)
    torch.testing.assert_close(opened("kalman-3.pt").covariance, today.covariance)


@pytest.mark.parametrize(
    ("module", "name"), [("_auxiliary", "AuxiliaryParticleFilter"), ("_faults", "FilterCollapse")]
)
def test_a_pickle_finds_a_class_where_it_used_to_be(module, name):
    assert pickle.loads(f"ctorchsr.{module}\n{name}\n.".encode()) is getattr(torchsr, name)
