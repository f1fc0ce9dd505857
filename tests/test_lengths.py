"""Panels whose series end at different steps, against a Kalman filter of each series alone."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from support import ModelM, assert_mean, assert_same, variant
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Normal
from torch.testing import assert_close

import torchsr
from torchsr import AuxiliaryParticleFilter, KalmanFilter, ParticleFilter, plot
from torchsr.tensorboard import TensorBoardLogger

LENGTHS, MORE, COPIES = [4, 1, 2], [1, 3, 2], 40
_numbers = torch.Generator().manual_seed(0)
Y = torch.randn(3, 7, 1, generator=_numbers)
INTERVALS = 0.5 + torch.rand(3, 7, 1, generator=_numbers)
DRIFTS = torch.tensor([[0.3], [-0.4], [0.5]])


class Patient(torchsr.StateSpaceModel):
    """It reads the time, the inputs and the last observation, and has a drift for each series."""

    def __init__(self, drift=DRIFTS):
        super().__init__()
        self.drift, self.noise = drift, torch.nn.Parameter(torch.tensor(0.8))

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        push = self.drift * (step.t - 2) + 0.3 * self.noise * step.previous_y
        return Normal(0.7 * x + push, (self.noise * step.inputs).sqrt())

    def observation(self, x, step):
        return Normal(x, 1 / step.inputs.sqrt())


def panel(starts, lengths, size, padding=math.nan):
    """`y` and the inputs, `[3, size, 1]`, of each series from its own start."""
    pieces = torch.full((2, 3, size, 1), padding)
    for i, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        pieces[:, i, :length] = torch.stack([Y, INTERVALS])[:, i, start : start + length]
    return pieces.unbind()


def copied(y, inputs):
    return y.expand(COPIES, *y.shape), inputs


def alone(i, length, smoothing=False, unseen=0):
    """The exact result of one series, with its gradient. The last `unseen` steps have no y."""
    kalman, y = KalmanFilter(Patient(DRIFTS[i])), Y[i, :length].clone()
    y[length - unseen :] = math.nan
    result = (kalman.smooth if smoothing else kalman)(y, INTERVALS[i, :length])
    noise = kalman.model.noise
    return result.detach(), torch.autograd.grad(result.log_likelihood + 0 * noise, noise)[0]


FIRST, SECOND = panel([0] * 3, LENGTHS, 5), panel(LENGTHS, MORE, 3, math.inf)


@pytest.mark.parametrize("smoothing", [False, True])
def test_the_kalman_filter_ends_and_resumes_each_series_at_its_own_time(smoothing):
    kalman = KalmanFilter(Patient())
    method = kalman.smooth if smoothing else kalman
    first = method(*FIRST, lengths=LENGTHS)
    second = method(*SECOND, state=first, lengths=MORE)
    for result, starts, lengths in ((first, [0] * 3, LENGTHS), (second, LENGTHS, MORE)):
        for i, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            exact, gradient = alone(i, start + length, smoothing)
            rows = start + torch.arange(result.mean.shape[1]).clamp(max=length - 1)
            assert_close(result.mean[i], exact.mean[rows])
            assert_close(result.covariance[i], exact.covariance[rows])
            assert_close(result.log_likelihood[i], exact.log_likelihood)
            assert not result.log_likelihood_increments[i, length:].any()
            found = torch.autograd.grad(result.log_likelihood[i], kalman.model.noise, None, True)
            assert_close(found[0], gradient)


@pytest.mark.parametrize("kind", [ParticleFilter, AuxiliaryParticleFilter])
def test_a_particle_filter_ends_and_resumes_each_series_at_its_own_time(engine, kind):
    pf = kind(Patient(), 500)
    with torch.no_grad():
        first = pf(*copied(*FIRST), lengths=LENGTHS)
        second = pf(*copied(*SECOND), first.state, lengths=MORE, expect=lambda x: x)
        y, inputs = panel(LENGTHS, [1] * 3, 1)
        stepped = pf.step(y[:, 0].expand(COPIES, 3, 1), first.state.resample(500), inputs[:, 0])
    assert (first.state.t, second.state.t, stepped.t) == (3, 4, 4)
    assert_close(second.expectation, second.mean)
    assert (first.state.draws == 500).all()
    for state, more in ((first.state, [0] * 3), (second.state, MORE), (stepped, [1] * 3)):
        for i in range(3):
            exact = alone(i, LENGTHS[i] + more[i])[0]
            assert_mean(state.mean[:, i], exact.mean[-1])
            assert_mean((state.log_likelihood[:, i] - exact.log_likelihood).exp(), 1)


def test_the_gradient_ignores_the_padding(engine):
    pf = ParticleFilter(Patient(), 500)
    pf.model.noise = torch.nn.Parameter(torch.full((COPIES, 3, 1), 0.8))
    first = pf(*copied(*FIRST), lengths=LENGTHS)
    pf(*copied(*SECOND), first.state, lengths=MORE).log_likelihood.sum().backward()
    assert_mean(pf.model.noise.grad[..., 0], [alone(i, LENGTHS[i] + MORE[i])[1] for i in range(3)])


@torch.no_grad()
def test_the_padding_may_be_anything(engine):
    pf = ParticleFilter(Patient(), 20)
    expected = pf(*FIRST, seed=0, lengths=LENGTHS)
    for padding, lengths in ((0.0, np.array(LENGTHS)), (-math.inf, torch.tensor(LENGTHS).int())):
        assert_same(pf(*panel([0] * 3, LENGTHS, 5, padding), seed=0, lengths=lengths), expected)
    wide = (each.double().nan_to_num(1e9 + 0.1) for each in FIRST)
    assert_same(pf(*wide, seed=0, lengths=LENGTHS), expected)


@torch.no_grad()
def test_series_that_end_together_leave_an_ordinary_state(engine):
    pf, y = ParticleFilter(ModelM(), 20), Y[0]
    state, expected = pf(y, seed=0, lengths=3).state, pf(y[:3], seed=0).state
    assert_close(vars(state), vars(expected))
    caught_up = pf(Y, state=pf(Y, lengths=LENGTHS).state, lengths=[1, 4, 3]).state
    assert caught_up.t == 4 and caught_up._behind is None


def test_shared_inputs_keep_their_shape():
    def transition(x, step):
        return Normal(x + step.inputs[1], 1.0)

    kalman, inputs = KalmanFilter(variant(transition=transition)), torch.randn(7, 2)
    inputs[4:] = math.nan
    expected = kalman(Y[2, :2], inputs[:2]).log_likelihood
    assert_close(kalman(Y, inputs, lengths=LENGTHS).log_likelihood[2], expected)


def test_a_forecast_starts_at_each_end(engine):
    pf = ParticleFilter(Patient(), 500)
    with torch.no_grad():
        state = pf(*copied(*FIRST), lengths=LENGTHS).state
        forecast = pf.forecast(state, 1, panel(LENGTHS, [1] * 3, 1)[1])
    mean = (forecast.log_weights.exp()[..., None, None] * forecast.observations).sum(0)
    assert_mean(
        mean[..., 0, 0], [alone(i, LENGTHS[i] + 1, unseen=1)[0].mean[-1, 0] for i in range(3)]
    )


@pytest.mark.parametrize(
    ("read", "times", "runs"),
    [
        (lambda step: 7, [7, 7, 7], 1),
        (lambda step: step.t, LENGTHS, 3),
        (lambda step: getattr(step, "t", 7), LENGTHS, 4),
        (lambda step: dataclasses.replace(step, inputs=None).t, LENGTHS, 3),
    ],
)
def test_one_simulation_serves_only_a_model_that_never_reads_the_time(read, times, runs):
    def transition(x, step):
        calls.append(read(step))
        return 0 * step.sample(Normal(x, 1.0)) + calls[-1]

    calls, state = [], ParticleFilter(ModelM(), 5)(Y, lengths=LENGTHS).state
    forecast = ParticleFilter(variant(transition=transition), 5).forecast(state, 1)
    assert (forecast.states[..., 0, 0] == torch.tensor(times)).all() and len(calls) == runs


@pytest.mark.parametrize("method", ["exact", "metropolis", "ancestors"])
def test_paths_go_back_from_each_end(engine, method):
    pf = ParticleFilter(Patient(), 300)
    with torch.no_grad():
        first = pf(*copied(*FIRST), history=True, lengths=LENGTHS)
        second = pf(*copied(*SECOND), first.state, history=True, lengths=MORE)
    for result, starts, lengths in ((first, [0] * 3, LENGTHS), (second, LENGTHS, MORE)):
        paths = torchsr.smooth(pf.model, result, 30, method)
        for i, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            exact, own = alone(i, start + length, smoothing=True)[0], paths[:, :, i]
            assert_mean(own[:, :, :length].mean(0), exact.mean[start:])
            squares = (own[:, :, :length] - exact.mean[start:]).square()
            assert_mean(squares.mean(0), exact.variance[start:])
            assert (own[:, :, length:] == own[:, :, length - 1 : length]).all()


@torch.no_grad()
def test_logs_and_plots_stop_at_each_end(tmp_path):
    pf, truth = ParticleFilter(Patient(), 20), torch.zeros(3, 5, 1)
    result = pf(*FIRST, history=True, lengths=LENGTHS)
    running = [[0, 1, 2], [0, 2], [0], [0]]
    ess = [result.ess[series, t].mean().item() for t, series in enumerate(running)]
    rmse = [
        result.mean[series, t].square().mean().sqrt().item() for t, series in enumerate(running)
    ]
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, truth, figure=False)
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()
    for tag, expected in {
        "ess": ess,
        "rmse": rmse,
        "draws": [20] * 4,
        "ess_worst": [result.ess[series, t].min().item() for t, series in enumerate(running)],
        "log_likelihood": result.running_log_likelihood[:, :4].mean(0).tolist(),
    }.items():
        assert [each.value for each in events.Scalars(f"filter/{tag}")] == pytest.approx(
            expected, 1e-5
        )
    assert [each.step for each in events.Histograms("filter/weights")] == [0, 1, 2, 3]

    def line(draw, *arguments, **options):
        points = draw(*arguments, ax=Figure().subplots(), **options).lines[0].get_xydata()
        return points[~np.isnan(points).any(1)].T

    np.testing.assert_allclose(line(plot.ess, result), [range(4), ess], 1e-5)
    np.testing.assert_allclose(line(plot.rmse, result, truth), [range(4), rmse], 1e-5)
    kalman = KalmanFilter(Patient())
    for method, state in ((pf, result.state), (kalman, kalman(*FIRST, lengths=LENGTHS))):
        later = method(*SECOND, state, lengths=MORE)
        np.testing.assert_allclose(
            line(plot.estimate, later, series=2), [[2, 3], later.mean[2, :2, 0]]
        )


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([4, 1], r"lengths has shape \[2\].*batch shape is \[3\]"),
        ([[4], [1], [2]], r"lengths has shape \[3, 1\]"),
        ([4, 0, 2], "from 1 to y's 5 steps, not 0"),
        ([6, 1, 2], "from 1 to y's 5 steps, not 6"),
        ([4, 1.5, 2], "must be integers"),
        (torch.ones(3, dtype=torch.bool), "must be integers"),
        ([4, 2, 2], r"inputs is not finite at index \[1, 1, 0\]"),
        (None, "inputs is not finite.*pass lengths"),
    ],
)
def test_mistakes_are_named(lengths, message):
    for method in (ParticleFilter(Patient(), 2), KalmanFilter(Patient())):
        with pytest.raises((ValueError, TypeError), match=message):
            method(*FIRST, lengths=lengths)
