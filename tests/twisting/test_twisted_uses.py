"""`TwistedSMC` wherever a filter goes: in files, logs, Pyro models and fits."""

import io
import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib.figure import Figure
from pyro.infer import MCMC
from support import ModelM, assert_mean, assert_same
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import StudentT
from twisting_support import COUNTS, Counts, Growth, on_a_grid

import torchsr
from torchsr import KalmanFilter, TwistedSMC, plot
from torchsr._twisting import _trials
from torchsr.pyro import PMMH, ParticleHMM
from torchsr.tensorboard import TensorBoardLogger

Y = torch.tensor([[1.0], [2.0]])


def test_a_result_and_a_compiled_sampler_are_saved():
    smc = TwistedSMC(ModelM(), 10)
    smc.compile(strict=True)
    result, file = smc(Y, seed=0), io.BytesIO()
    assert_same(result, pickle.loads(pickle.dumps(smc))(Y, seed=0))
    torch.save([result, smc(Y, seed=0)], file)  # With its moments worked out, and without.
    for loaded in torch.load(io.BytesIO(file.getvalue()), weights_only=True):
        assert_same(result, loaded)
        assert loaded.to(torch.float64).mean.dtype == torch.float64
    twist = torch.nn.Linear(1, 1)
    assert list(TwistedSMC(ModelM(), 10, twist=twist).state_dict()) == [
        "twist.weight",
        "twist.bias",
    ]


def test_format_3_twisted_result_opens():
    stored = torch.load(Path(__file__).parents[1] / "stored" / "twisted-3.pt", weights_only=True)
    exact = KalmanFilter(ModelM()).smooth(Y)
    torch.testing.assert_close(stored.log_likelihood, exact.log_likelihood)
    assert stored.is_twisted and stored.paths(3).shape == (3, 2, 1)
    assert ((stored.mean - exact.mean).abs() < 5 * (exact.variance / 50).sqrt()).all()
    assert torchsr.ParticleFilter(ModelM(), 50)([0.5], state=stored.state).state.t == 2


def test_the_logger_and_the_plots_take_a_result(tmp_path):
    x, y = ModelM().simulate(6, 3)
    result = TwistedSMC(ModelM(), 20)(y, lengths=[6, 6, 6])
    with TensorBoardLogger(tmp_path) as logger:
        logger.log(result, x, "twisted")
        logger.log_training(0, 1.0, result, x)
        with pytest.raises(ValueError, match="history=False"):
            logger.log(TwistedSMC(ModelM(), 20)(y, history=False), x)
    events = EventAccumulator(str(tmp_path)).Reload()
    errors = (result.mean - x).square().mean(0).sqrt()[:, 0]
    for tag, values in (("ess", result.ess.mean(0)), ("rmse", errors)):
        found = [event.value for event in events.Scalars(f"twisted/{tag}")]
        np.testing.assert_allclose(found, values, rtol=1e-5)
    assert events.Tags()["images"] == ["twisted/track"]
    band, sizes, error = Figure().subplots(3)
    np.testing.assert_allclose(
        plot.estimate(result, ax=band).lines[0].get_ydata(), result.mean[0, :, 0]
    )
    assert len(plot.ess(result, ax=sizes).lines) == len(plot.rmse(result, x, ax=error).lines) == 1


def test_a_particle_hmm_scores_conditions_and_smooths():
    model = ModelM(torch.tensor([[0.0], [1.0]]))
    hmm, kalman = ParticleHMM(TwistedSMC(model, 2000), 2), KalmanFilter(model)
    exact = kalman.smooth(Y.expand(2, 2, 1))
    torch.testing.assert_close(hmm.log_prob(Y), exact.log_likelihood)
    last = hmm.prefix_condition(Y[:1]).log_prob(Y[1:])
    torch.testing.assert_close(last, exact.log_likelihood_increments[:, 1])
    assert_mean(hmm.smooth(Y, 100), exact.mean)
    assert_mean(hmm.filter(Y).sample((100,)), exact.mean[:, 1])
    assert hmm.prefix_condition(Y[:1]).sample((3,)).shape == (3, 2, 1, 1)


def test_a_chain_is_exact_and_stops_trying_a_twist_that_never_fails(monkeypatch):
    def model():
        smc = TwistedSMC(Counts(pyro.sample("mu", dist.Normal(0.0, 1.0))), 4)
        smc.compile(strict=True)
        pyro.sample("y", ParticleHMM(smc, 2), obs=COUNTS[:2])

    tried = []
    monkeypatch.setattr(_trials, "harmful", lambda *_: tried.append(0) or torch.tensor(False))
    mcmc = MCMC(PMMH(model), 1000, 100, disable_progbar=True)
    mcmc.run()
    assert 100 < len(tried) < 200
    grid = torch.linspace(-4, 4, 33, dtype=torch.float64)
    totals = torch.stack([on_a_grid(Counts(mu), COUNTS[:2], size=201)[0] for mu in grid])
    exact = (totals - grid**2 / 2).softmax(0) @ grid
    assert_mean(mcmc.get_samples()["mu"].view(20, -1).mean(1), exact)


@pytest.mark.filterwarnings("ignore:The log-likelihood estimate has")
def test_a_chain_whose_twist_fails_goes_on_trying_and_warns_once():
    y = Growth().simulate(15, seed=0)[1]

    def model():
        smc = TwistedSMC(Growth(pyro.sample("squares", dist.Uniform(0.99, 1.0))), 300)
        smc.compile(strict=True)
        pyro.sample("y", ParticleHMM(smc, 15), obs=y)

    kernel = PMMH(model)
    with pytest.warns(UserWarning, match="twist failed in") as seen:
        MCMC(kernel, 5, 100, disable_progbar=True).run()
    assert sum("twist" in str(each.message) for each in seen) == 1
    assert not kernel.state_dict()["trusts_twists"]


def test_a_fit_by_a_twist_finds_the_exact_maximum():
    def model():
        return torchsr.models.LinearGaussian(0.3, 1, 1, 0.1, 0, 1, learn="transition_matrix")

    y = torchsr.models.LinearGaussian(0.8, 1, 1, 0.1, 0, 1).simulate(40, seed=0)[1]
    exact = torchsr.fit(KalmanFilter(model()), y, progress=False)
    fit = torchsr.fit(TwistedSMC(model(), 16), y, seed=0, progress=False)
    assert fit.log_likelihood_error < 1e-3
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.01
    ratio = fit.standard_errors["transition_matrix"] / exact.standard_errors["transition_matrix"]
    assert 0.95 < ratio < 1.05


def test_a_fit_refuses_a_model_that_cannot_be_twisted():
    model = torchsr.models.StochasticVolatility(learn=True)
    model.transition = lambda x, step: StudentT(3.0, x)
    with pytest.raises(TypeError, match="StudentT"):
        torchsr.fit(TwistedSMC(model, 16), Y, progress=False)
