"""The names of coordinates and of runs, every kind of run, and logs that cannot be written."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from matplotlib.figure import Figure
from support import ModelM
from test_logging import assert_curve, events
from test_saving import STORED
from torch.distributions import Normal
from torch.utils.tensorboard import SummaryWriter

import torchsr
from torchsr import ParticleFilter, plot
from torchsr._monitoring import _drawing
from torchsr.distributions import AngleNormal
from torchsr.tensorboard import TensorBoardLogger


class Walker(torchsr.StateSpaceModel):
    def initial(self, step):
        return {"count": torch.tensor([0]), "place": torch.zeros(2), "heading": Normal(3.0, 0.1)}

    def transition(self, x, step):
        place, heading = Normal(x["place"], 1.0), AngleNormal(x["heading"], 0.1)
        return {"count": x["count"] + 1, "place": place, "heading": heading}

    def observation(self, x, step):
        return Normal(x["place"], 1.0)


@pytest.fixture
def walk():
    """A result, and a truth that is 3 and 4 away in place, and a turn and 1 in heading."""
    result = ParticleFilter(Walker(), 20)(torch.randn(2, 3, 2))
    place = result.mean["place"] + torch.tensor([3.0, 4.0])
    return result, {"heading": result.mean["heading"] + math.tau + 1, "place": place.numpy()}


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, math.sqrt(26)),
        ({"coordinates": "place"}, 5),
        ({"coordinates": ["place[1]", -1]}, math.sqrt(17)),
        ({"coordinates": [1]}, 3),
        ({"coordinates": ["heading"], "angles": []}, math.tau + 1),
        ({"coordinates": ["place[1]"], "angles": ["place"]}, math.tau - 4),
    ],
)
def test_rmse_of_a_named_state(walk, options, error, tmp_path):
    result, truth = walk
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, truth, figure=False, **options)
        logger.log(result.state, {k: v[:, -1] for k, v in truth.items()}, "state", **options)
        logger.log_training(7, 0.0, result, truth, **options)
    assert_curve(tmp_path, "filter/rmse", range(3), [error] * 3)
    assert_curve(tmp_path, "state/rmse", [2], [error])
    assert_curve(tmp_path, "train/rmse", [7], [error])
    line = plot.rmse(result, truth, ax=Figure().subplots(), **options).lines[0]
    np.testing.assert_allclose(line.get_ydata(), error, 1e-5)


def test_plots_and_figures_show_the_names(walk, tmp_path, monkeypatch):
    result, truth = walk
    first, second = Figure().subplots(2)
    mean, true = plot.estimate(result, truth, coordinate="heading", series=1, ax=first).lines
    np.testing.assert_allclose(mean.get_ydata(), result.mean["heading"][1, :, 0])
    np.testing.assert_allclose(true.get_ydata() - mean.get_ydata(), 1, 1e-5)
    path, true = plot.track(result, truth, coordinates="place", ax=second).lines
    np.testing.assert_allclose(true.get_xydata() - path.get_xydata(), [[3, 4]] * 3, 1e-5)
    labels = first.get_ylabel(), second.get_xlabel(), second.get_ylabel()
    assert labels == ("heading", "place[0]", "place[1]")

    figure = Figure()
    monkeypatch.setattr(_drawing, "Figure", lambda **options: figure)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result)
    assert [ax.get_ylabel() for ax in figure.axes] == ["count", "place[0]", "place[1]", "heading"]


def test_wrong_names_are_refused(walk):
    (result, truth), ax = walk, Figure().subplots()
    for wrong in ({"speed": 0}, {}, torch.zeros(2, 3, 4)):
        with pytest.raises(ValueError, match=r"keys from the state's: \['count', 'place', 'head"):
            plot.rmse(result, wrong, ax=ax)
    with pytest.raises(ValueError, match=r"truth\['place'\] has shape \[2, 3, 1\]"):
        plot.rmse(result, {"place": truth["heading"]}, ax=ax)
    with pytest.raises(ValueError, match=r"names from \['count', 'place'"):
        plot.rmse(result, truth, coordinates=["speed"], ax=ax)
    with pytest.raises(ValueError, match=r"\['count'\], which truth does not have"):
        plot.rmse(result, truth, coordinates=["count"], ax=ax)
    with pytest.raises(ValueError, match=r"must pick 1, .* \['place\[0\]', 'place\[1\]'\]"):
        plot.estimate(result, coordinate="place", ax=ax)
    with pytest.raises(ValueError, match="the state has no names"):
        plot.estimate(ParticleFilter(ModelM(), 5)([1.0]), {"x": [1.0]}, ax=ax)


def test_a_kalman_result_with_names():
    mean = {"level": torch.tensor([[1.0], [2.0]]), "slope": torch.tensor([[3.0], [4.0]])}
    result = torchsr.KalmanResult(mean, mean, torch.ones(2, 2, 2), torch.ones(2), torch.ones(()))
    ax = plot.estimate(result, {"slope": [5, 6]}, coordinate="slope", ax=Figure().subplots())
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 3], [1, 4]], [[0, 5], [1, 6]]]
    assert ax.get_ylabel() == "slope"


def test_a_whole_pyro_run(tmp_path):
    def model():
        for t in range(2):
            x = pyro.sample(f"x{t}", pyro.distributions.Normal(0.0, 1.0))
            pyro.sample(f"y{t}", pyro.distributions.Normal(x, 1.0), obs=torch.tensor(1.0))

    smc = torchsr.pyro.SMC(model, 5)
    with TensorBoardLogger(tmp_path) as logger:
        with pytest.raises(TypeError, match="after its `run`"):
            logger.log(smc)
        smc.run()
        logger.log(smc)
        with pytest.raises(ValueError, match="takes no truth"):
            logger.log(smc, {"x": 1.0})
    curves = {"ess": smc.ess, "distinct": smc.distinct, "draws": [5, 5]}
    for tag, values in {**curves, "log_likelihood": smc.running_log_likelihood}.items():
        assert_curve(tmp_path, f"filter/{tag}", range(2), values)


def test_a_result_of_format_1_has_no_draws(tmp_path):
    result = torch.load(STORED / "result-1.pt")
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, figure=False)
    assert_curve(tmp_path, "filter/ess", range(5), result.ess)
    assert "filter/draws" not in events(tmp_path).Tags()["scalars"]


def test_no_two_names_share_a_run(tmp_path):
    names = ["a<1", "a>1", "a_1", "a%3C1", "a/1", "SR", "sr", "SR.", "", "_", ".", "..", "nul"]
    names += ["a\0", "é" * 300, "é" * 301]
    state, folder = ParticleFilter(ModelM(), 5).step(0.0), tmp_path / "logs"
    for index, name in enumerate(names):
        with TensorBoardLogger(folder) as logger:
            logger.log(dataclasses.replace(state, ess=torch.tensor(index)), name=name)
    runs = [path for path in folder.iterdir() if path.is_dir()]
    found = [[event.value for event in events(run).Scalars("(all)/ess")] for run in runs]
    assert sorted(found) == [[index] for index in range(len(names))]
    assert len({run.name.casefold().rstrip(". ") for run in runs}) == len(names)
    assert list(tmp_path.iterdir()) == [folder] and Path(folder, "SR") in runs


def test_weights_that_differ_by_rounding_alone(tmp_path):
    result = ParticleFilter(ModelM().double(), 4)([None], history=True)
    result.history.log_weights[0] += 2e-16
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, figure=False)
    (event,) = events(tmp_path).Histograms("filter/weights")
    assert sum(event.histogram_value.bucket) == 4


@pytest.mark.parametrize("method", ["add_scalar", "add_histogram", "add_image", "flush"])
def test_a_failure_to_write_warns_once(method, tmp_path):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    result = ParticleFilter(ModelM(), 5)([1.0], history=True)
    with SummaryWriter(tmp_path) as writer:
        setattr(writer, method, full_disk)
        with pytest.warns(match="No space left") as caught, TensorBoardLogger(writer) as logger:
            logger.log(result, figure=method == "add_image")
            logger.log_training(0, 1.0, result)
            logger.flush()
    assert [warning.filename for warning in caught] == [__file__]
    assert_curve(tmp_path / "filter", "(all)/ess", [0], result.ess)
