"""`predict`, its means and its residuals, against the Kalman filter and their own law."""

import dataclasses
import io
import math
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import pytest
import torch
from support import SR, ModelM, assert_mean, linear_problem, repeated, variant
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Binomial, Categorical, Normal, Poisson

import torchsr
from torchsr.distributions import AngleNormal
from torchsr.tensorboard import TensorBoardLogger

pytestmark = pytest.mark.usefixtures("engine")


def predicted(model, y, size=2000, resampler=None, **options):
    pf = torchsr.ParticleFilter(model, size, resampler)
    return pf.predict(pf(y, history=True, seed=0, **options), seed=0)


def exactly(model, y, **options):
    kalman = torchsr.KalmanFilter(model)
    return kalman.predict(kalman(y, **options))


@pytest.mark.eager_only
def test_the_kalman_filter_on_model_m():
    ahead = exactly(ModelM(), [1.0, 2.0, None])
    assert ahead.state_mean()[:, 0].tolist() == pytest.approx([0, 0.5, 1.4])
    assert ahead.observation_mean()[:, 0].tolist() == pytest.approx([0, 0.5, 1.4])
    residuals = ahead.residuals([1.0, 2.0, None])[:, 0].tolist()
    assert residuals == pytest.approx([2**-0.5, 1.5 / 2.5**0.5, math.nan], nan_ok=True)
    quantiles = ahead.state_quantile([0.5, 0.841345])[:, -1, 0].tolist()
    assert quantiles == pytest.approx([1.4, 1.4 + 1.6**0.5], rel=1e-5)


@pytest.mark.parametrize("resampler", [None, SR(2, reweight=True)], ids=["systematic", "SR"])
def test_a_linear_model_with_gaps_and_inputs(resampler):
    model, y, inputs = linear_problem()
    exact, many = exactly(model, y, inputs=inputs), repeated(y, 40)
    ahead = predicted(model, many, 5000, resampler, inputs=inputs)
    assert_mean(ahead.state_mean(), exact.state_mean())
    assert_mean(ahead.observation_mean(), exact.observation_mean())
    assert_mean(ahead.observation_quantile(0.9), exact.observation_quantile(0.9))
    found = ahead.residuals(many)
    assert torch.equal(found.isnan(), many.isnan())
    assert_mean(found.nan_to_num(), exact.residuals(y).nan_to_num())


class Echo(ModelM):
    """It reads the time and the last observation, and counts."""

    def initial(self, step):
        return {"level": Normal(0.0, 1.0), "count": torch.tensor([0])}

    def transition(self, x, step):
        level = 0.5 * x["level"] + 0.3 * step.previous_y.nan_to_num() + 0.1 * step.t
        return {"level": Normal(level, 1.0), "count": x["count"] + 1}

    def observation(self, x, step):
        return Normal(x["level"] + x["count"], 1.0)


def test_resumed_runs_and_series_that_end_apart():
    y = torch.tensor([[0.5, 2.0, 2.5, 4.0, 5.5], [-1.0, 0.0, 2.0, 3.0, 3.5]])[..., None]
    whole = exactly(Echo(), y)
    rest = torch.stack([y[0, 2:], y[1, 1:4]])

    def later(run, first, rest, **options):
        before = run(first, lengths=torch.tensor([2, 1]).expand(first.shape[:-2]))
        lengths = torch.tensor([3, 2]).expand(first.shape[:-2])
        return run.predict(
            run(rest, state=getattr(before, "state", before), lengths=lengths, **options)
        )

    def parts(values):
        return torch.stack([values[0, 2:], values[1, [1, 2, 2]]])

    exact = later(torchsr.KalmanFilter(Echo()), y[:, :2], rest)
    torch.testing.assert_close(exact.observation_mean(), parts(whole.observation_mean()))
    many = [each.expand(30, -1, -1, -1) for each in (y[:, :2], rest)]
    ahead = later(torchsr.ParticleFilter(Echo(), 3000), *many, history=True)
    assert_mean(ahead.observation_mean(), exact.observation_mean())
    assert ahead.states["count"].dtype == torch.long
    torch.testing.assert_close(ahead.state_mean()["count"][0], parts(whole.state_mean()["count"]))
    assert ahead.residuals(many[1])[0, :, :, 0].isnan().tolist() == [
        [False] * 3,
        [False, False, True],
    ]


COUNTS = {
    "rare counts": lambda x, step: Poisson((x - 1).exp()),
    "two streams": lambda x, step: (Binomial(3, logits=x), Normal(x, 0.5)),
    "integers": lambda x, step: Categorical(logits=torch.stack([x, -x, 0 * x], -1)),
    "angles": lambda x, step: AngleNormal(0.2 * x + math.pi, 0.2),
}


@pytest.mark.parametrize("observation", COUNTS.values(), ids=COUNTS)
def test_residuals_are_standard_normal_and_uncorrelated(observation):
    model = variant(transition=lambda x, step: Normal(0.8 * x, 0.6), observation=observation)
    y = model.simulate(10, 600, seed=1)[1]
    found = predicted(model, y, 1000).residuals(y, seed=0)
    for moment, exact in ((found, 0), (found**2, 1), (found < -1, 0.158655)):
        assert_mean(moment.float().mean(1), exact)
    assert_mean((found[:, 1:] * found[:, :-1]).mean(1), 0)


def test_outliers_are_finite_and_keep_their_size():
    y = torch.tensor([0.0, 30.0])
    ahead = predicted(ModelM(), y)
    assert ahead.residuals(y)[1] == pytest.approx(exactly(ModelM(), y).residuals(y)[1], rel=0.4)
    assert ahead.residuals([-1e30, 1e30]).isfinite().all()


def test_sharp_observations_leave_the_bands_wide_and_the_residuals_small():
    model = variant(observation=lambda x, step: Normal(x, 0.05))
    y = model.simulate(10, 200, seed=1)[1]
    assert_mean((predicted(model, y, 1000).residuals(y).abs() < 1.96).float().mean(1), 0.95)
    pf = torchsr.ParticleFilter(model, 50)
    assert pf.forecast(pf(y[:, :5], seed=0).state, 5, seed=0).residuals(y[:, 5:]).abs().max() < 10


@pytest.mark.parametrize("kind", ["Kalman", "particles"])
def test_a_later_change_of_y_changes_no_prediction(kind):
    y, is_exact = torch.zeros(3, 1), kind == "Kalman"
    run = torchsr.KalmanFilter(Echo()) if is_exact else torchsr.ParticleFilter(Echo(), 20)
    result = run(y) if is_exact else run(y, history=True)
    before = run.predict(result, seed=0).observation_mean()
    y += 10
    assert torch.equal(run.predict(result, seed=0).observation_mean(), before)


def test_a_factor_weighs_the_prediction():
    def transition(x, step):
        step.factor(Normal(x, 1.0).log_prob(torch.tensor(1.5))[..., 0])
        return Normal(x, 1.0)

    ahead = predicted(variant(transition=transition), repeated([math.nan] * 2, 50))
    assert_mean(ahead.observation_mean()[..., 0], [0, 0.75])


def test_a_forecasts_means_allow_for_its_weights():
    pf = torchsr.ParticleFilter(ModelM(), 2000)
    ahead = pf.forecast(pf(repeated([1.0, 2.0], 50), seed=0).state, 2, seed=0)
    assert_mean(ahead.state_mean(), 1.4)
    assert_mean(ahead.observation_mean(), 1.4)
    assert_mean(ahead.residuals(repeated([3.0, 1.4], 50))[..., 0], [1.6 / 2.6**0.5, 0])


def test_predictions_repeat_and_are_saved():
    for ahead in (predicted(ModelM(), [1.0, 2.0], 50), exactly(ModelM(), [1.0, 2.0])):
        torch.save(ahead, file := io.BytesIO())
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        assert torch.equal(loaded.residuals([1.0, 2.0]), ahead.residuals([1.0, 2.0]))
    first, second = (predicted(ModelM(), [1.0, 2.0], 50) for _ in range(2))
    assert torch.equal(first.observations, second.observations)


def test_mistakes_are_named():
    pf = torchsr.ParticleFilter(ModelM(), 20)
    with pytest.raises(ValueError, match="history=True"):
        pf.predict(pf([1.0]))
    with pytest.raises(ValueError, match=r"y has shape \[3, 1\], but \[2, 1\]"):
        predicted(ModelM(), [1.0, 2.0]).residuals([1.0, 2.0, 3.0])
    result = pf([2.0], state=pf([1.0]).state, history=True)
    old = dataclasses.replace(result, history=dataclasses.replace(result.history, _before=None))
    with pytest.raises(ValueError, match="Filter once more"):
        pf.predict(old)
    by_hand = variant(observation=lambda x, step: lambda y: -((x - y) ** 2).sum(-1))
    ahead = predicted(by_hand, [1.0, 2.0])
    assert ahead.state_mean().shape == (2, 1)
    with pytest.raises(TypeError, match="returned a function"):
        ahead.residuals([1.0, 2.0])
    bad_in_gaps = variant(observation=lambda x, step: Poisson(1 - step.inputs + 0 * x))
    # With another thread alive, a seeded call draws from a generator of its own.
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="invalid `rate` at step 1"):
        pool.submit(predicted, bad_in_gaps, [1.0, None], inputs=[0.0, 2.0]).result()


@pytest.mark.eager_only
@pytest.mark.parametrize("predict", [predicted, exactly])
def test_the_picture_of_health(predict, tmp_path):
    model, _, _ = linear_problem()
    inputs = torch.randn(30, 1)
    y = model.simulate(30, 2, inputs)[1]
    y[1, 3] = math.nan
    ahead = predict(model, y, inputs=inputs, lengths=[30, 20])
    figure = torchsr.plot.diagnostics(ahead, y, coordinate=1, series=1)
    panels = {ax.get_title(): ax for ax in figure.axes}
    assert len(panels) == 4 + (predict is predicted)
    residuals = ahead.residuals(y, seed=0)[1, :20, 1]
    drawn = torch.tensor(panels["Residuals"].lines[0].get_ydata())
    torch.testing.assert_close(drawn, residuals, equal_nan=True)
    assert len(panels["Their quantiles"].lines[-1].get_ydata()) == 19
    plt.close(figure)
    with TensorBoardLogger(tmp_path) as logger:
        logger.log_diagnostics(ahead, y, coordinate=1, series=1)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert len(events.Scalars("filter/residuals")) == 19 and events.Images("filter/diagnostics")


@pytest.mark.parametrize(
    ("initial", "described"),
    [
        (lambda step: Normal(torch.zeros(2), 1.0), "Dx = 2"),
        (lambda step: {"level": Normal(0.0, 1.0)}, "entries of sizes {'level': 1}"),
    ],
)
def test_the_history_of_another_model_is_refused(initial, described):
    result = torchsr.ParticleFilter(ModelM(), 20)([1.0, 2.0], history=True)
    other, message = variant(initial=initial), f"have Dx = 1, but this model's have {described}"
    with pytest.raises(ValueError, match=message):
        torchsr.ParticleFilter(other, 20).predict(result)
    with pytest.raises(ValueError, match=message):
        torchsr.smooth(other, result, 3)
