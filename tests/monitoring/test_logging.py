"""TensorBoard logs, read back with TensorBoard's own reader, and the plots."""

import dataclasses
import gc
import math
import weakref

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from support import SR, ModelM, assert_same, boxed
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_pyro_filter import nested_plates, run
from torch.utils.tensorboard import SummaryWriter

import torchsr
from torchsr import ParticleFilter, plot
from torchsr._monitoring import _curves
from torchsr.tensorboard import TensorBoardLogger


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


def assert_curve(folder, tag, steps, values):
    found = events(folder).Scalars(tag)
    assert [event.step for event in found] == list(steps)
    expected = torch.as_tensor(values).detach()
    np.testing.assert_allclose([event.value for event in found], expected, rtol=1e-5)


@pytest.fixture
def tracking():
    model = torchsr.models.RangeBearing(1.0, 0.01, learn=True)
    return ParticleFilter(model, 30, SR(3)), *model.simulate(5, (2, 3))


def rmse(errors):
    return errors.square().sum(-1).flatten(0, -2).mean(0).sqrt()


def assert_run(folder, name, result, x):
    expected = {
        "ess": result.ess.mean((0, 1)),
        "ess_worst": result.ess.amin((0, 1)),
        "distinct": result.distinct.float().mean((0, 1)),
        "draws": [30 + 29 * 3] * 5,
        "log_likelihood": result.log_likelihood_increments.cumsum(-1).mean((0, 1)),
        "rmse": rmse(result.mean - x),
    }
    for tag, values in expected.items():
        assert_curve(folder, f"{name}/{tag}", range(5), values)
    for tag in ("ess", "draws", "rmse", "log_likelihood"):
        assert_curve(folder / name, f"(all)/{tag}", range(5), expected[tag])


def test_whole_resumed_and_streamed_runs_log_alike(tracking, tmp_path):
    pf, x, y = tracking
    result, state = pf(y, seed=0), None
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, x)
        first = pf(y[..., :2, :], seed=0)
        logger.log(first, x[..., :2, :].numpy(), "resumed", figure=False)
        logger.log(
            pf(y[..., 2:, :], state=first.state, seed=0), x[..., 2:, :], "resumed", figure=False
        )
        for t in range(5):
            state = pf.step(y[..., t, :], state, seed=0)
            logger.log(state, x[..., t, :], "streamed")
    for name in ("filter", "resumed", "streamed"):
        assert_run(tmp_path, name, result, x)
    assert events(tmp_path).Tags()["images"] == ["filter/track"]


def test_coordinates_angles_and_unknown_truth(tracking, tmp_path):
    pf, _, y = tracking
    result = pf(y)
    truth = result.mean.detach() + torch.tensor([3.0, math.nan, 4 * math.pi - 1, 7.0])
    truth[..., 1, :] = math.nan
    truth[0, :, 2, 0] = math.nan
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, truth, coordinates=[0, 2], angles=[2])
    assert_curve(tmp_path, "filter/rmse", [0, 2, 3, 4], [math.sqrt(10)] * 4)


def test_bad_arguments_write_nothing(tracking, tmp_path):
    pf, x, y = tracking
    with TensorBoardLogger(tmp_path) as logger:
        for truth in (x[0], x[..., :1], x[:1]):
            with pytest.raises(ValueError, match="truth has shape"):
                logger.log(pf(y), truth)
        with pytest.raises(ValueError, match="coordinates must be indices below 4"):
            logger.log(pf(y), x, coordinates=[4])
        with pytest.raises(TypeError, match="Expected a FilterResult"):
            logger.log(x)
    assert events(tmp_path).Tags()["scalars"] == []


def test_histograms(tracking, tmp_path):
    pf, _, y = tracking
    result = ParticleFilter(pf.model, 30)(y, history=True)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, figure=False)
    found = events(tmp_path).Histograms("filter/weights")
    assert [event.step for event in found] == [0, 1, 2, 3, 4]
    ess = [1 / event.histogram_value.sum_squares for event in found]
    np.testing.assert_allclose(ess, result.ess[0, 0], rtol=1e-4)


def test_pyro_filter(tmp_path):
    smc, rows = run(nested_plates, y=[1.0], nesting=2), []
    with TensorBoardLogger(tmp_path) as logger:
        for t in range(3):
            if t:
                smc.step(torch.tensor(0.5))
            logger.log(smc, {"x": 2.0})
            error = abs(smc.get_empirical()["x"].mean.item() - 2)
            rows.append([error, smc.ess, smc.distinct, smc.log_likelihood])
        with pytest.raises(ValueError, match=r"keys from the state's: \['x'\]"):
            logger.log(smc, {"z": 1.0})
    for tag, values in zip(
        ("rmse", "ess", "distinct", "log_likelihood"), torch.tensor(rows).T, strict=True
    ):
        assert_curve(tmp_path, f"filter/{tag}", range(3), values)


def test_training(tracking, tmp_path):
    (pf, x, y), rows = tracking, []
    with TensorBoardLogger(tmp_path) as logger:
        for iteration in (0, 10):
            result = pf(y)
            loss = -result.log_likelihood.mean()
            loss.backward()
            logger.log_training(iteration, loss, result, x, pf, curves=iteration == 10)
            norm = torch.cat([parameter.grad.flatten() for parameter in pf.parameters()]).norm()
            rows.append(torch.stack([loss, result.ess.mean(), rmse(result.mean - x).mean(), norm]))
        logger.log_training(3, 1.5, name="bare")
    for tag, values in zip(
        ("loss", "ess", "rmse", "gradient_norm"), torch.stack(rows).T, strict=True
    ):
        assert_curve(tmp_path, f"train/{tag}", [0, 10], values)
    assert_curve(tmp_path, "bare/loss", [3], [1.5])
    folder = tmp_path / "train iteration 00010"
    assert_curve(folder, "train by time step/rmse", range(5), rmse(result.mean - x))


def test_logging_changes_nothing_and_keeps_nothing(tracking, tmp_path):
    pf, x, y = tracking
    result, expected = pf(y, seed=0, history=True), pf(y, seed=0)
    truth, random_state, alive = x.double(), torch.get_rng_state(), weakref.ref(result.mean)
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardLogger(writer) as logger:
            logger.log(result, truth, angles=[0])
            logger.log_training(0, result.log_likelihood.mean(), result, truth)
            assert_same(result, expected)
            del result
            gc.collect()
            assert alive() is None
        assert writer.all_writers is not None  # The user's writer is still open.
    assert torch.equal(truth, x.double()) and torch.equal(random_state, torch.get_rng_state())


def test_bad_numbers_do_not_kill_a_run(tmp_path):
    result = ParticleFilter(boxed(), 20, on_collapse="continue")([0, 99, 0], history=True)
    result.history.log_weights[0, 0] = math.nan
    broken = dataclasses.replace(result, mean=torch.tensor([[0], [math.nan], [math.inf]]))
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(broken, [0.0, 0.0, math.inf], name="$a/../b_")
        logger.log_training(0, math.nan, broken, [math.nan] * 3)
    expected = [result.log_likelihood_increments[0], -math.inf, -math.inf]
    assert_curve(tmp_path, "$a/../b_/log_likelihood", range(3), expected)


def test_one_transfer_from_a_device(tracking, tmp_path, monkeypatch):
    pf, x, y = tracking
    result, transfers = pf(y, history=True), []
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda self: False))
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: transfers.append(1) or self)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, x)
        logger.log_training(0, result.log_likelihood.mean(), result, x, pf)
    assert len(transfers) == 2
    assert_run(tmp_path, "filter", result, x)
    assert _curves.fetch({"x": x})["x"].shape == x.shape


def test_plots_draw_the_results(tracking):
    pf, x, y = tracking
    result = pf(y).detach()
    axes = Figure().subplots(4)
    mean, truth = plot.estimate(result, x, coordinate=2, series=4, ax=axes[0]).lines
    np.testing.assert_allclose(mean.get_ydata(), result.mean[1, 1, :, 2])
    np.testing.assert_allclose(truth.get_ydata(), x[1, 1, :, 2])
    top = axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.mean + 2 * result.variance.sqrt())[1, 1, :, 2].max())
    path = plot.track(result, coordinates=(0, 2), ax=axes[1]).lines[0]
    np.testing.assert_allclose(path.get_xydata(), result.mean[0, 0, :, ::2])
    line = plot.ess(result, times=range(1990, 1995), ax=axes[2], label="SR").lines[0]
    np.testing.assert_allclose(
        line.get_xydata().T, [range(1990, 1995), result.ess.mean((0, 1))], 1e-6
    )
    np.testing.assert_allclose(
        plot.rmse(result, x, ax=axes[3]).lines[0].get_ydata(), rmse(result.mean - x), 1e-5
    )
    assert len(plot.estimate(ParticleFilter(ModelM(), 5)([1, 2]), [1, 2]).lines) == 2
