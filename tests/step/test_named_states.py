"""States that are dicts, of integer and real entries, and of random and fixed ones."""

import pytest
import torch
from support import SR, TYPICAL, UNBIASED, assert_mean, over, repeated, variant
from test_saving import through_a_file
from torch.distributions import Categorical, Normal
from user_models import Switching, assert_unbiased

import torchsr
from torchsr import ParticleFilter

pytestmark = pytest.mark.usefixtures("engine")

Y = Switching.Y
DTYPES = {"regime": torch.long, "level": torch.float32, "storms": torch.long}


def assert_enumerated(result, y=Y):
    log_likelihood, means = Switching().enumerated(y)
    assert_unbiased(result, log_likelihood, *((result.state.mean[k], means[k]) for k in means))


@over(UNBIASED)
def test_regimes_against_enumeration(resampler):
    assert_enumerated(ParticleFilter(Switching(), 6, resampler)(repeated(Y, 3000)))


def test_regime_probabilities_at_every_step():
    result = ParticleFilter(Switching(), 6)(repeated(Y, 5000))
    for t in range(len(Y)):
        log_likelihood, means = Switching().enumerated(Y[: t + 1])
        ratio = (result.running_log_likelihood[:, t] - log_likelihood).exp()
        assert_mean(ratio * result.mean["regime"][:, t, 0], means["regime"])


@pytest.mark.parametrize("layer", ["systematic", "cyclic-reweight"])
def test_a_proposal_for_some_keys(layer):
    def proposal(prior, x, y, step):
        laws = {"level": Normal((prior["level"].mean + y) / 2, 1.0)}
        return laws if step.t else {"regime": Categorical(torch.tensor([0.3, 0.7]))}

    assert_enumerated(ParticleFilter(Switching(), 6, UNBIASED[layer], proposal)(repeated(Y, 5000)))


@over(TYPICAL)
def test_streaming_through_files_equals_the_unbroken_run(resampler):
    pf, y, state = ParticleFilter(Switching(), 6, resampler), repeated(Y, 2), None
    for y_t in y.unbind(-2):
        state = through_a_file(pf.step(y_t, state, seed=1))
    whole = pf(y, seed=1).state
    for field in ("particles", "mean", "variance", "log_weights", "log_likelihood", "draws"):
        torch.testing.assert_close(getattr(state, field), getattr(whole, field), rtol=0, atol=0)


def test_entries_keep_their_dtypes_everywhere():
    pf = ParticleFilter(Switching(), 6, SR(2))
    result = pf(repeated(Y, 2), history=True)
    ahead = pf.forecast(result.state, 3)
    for found, shape in [
        (result.state.particles, (6, 2, 1)),
        (result.history.particles, (6, 2, 4, 1)),
        (result.history.quantile([0.1, 0.9]), (2, 2, 4, 1)),
        (ahead.states, (6, 2, 3, 1)),
        (ahead.state_quantile(0.5), (2, 3, 1)),
        (pf.model.simulate(5, 3)[0], (3, 5, 1)),
    ]:
        assert {k: (v.dtype, v.shape) for k, v in found.items()} == {
            k: (dtype, shape) for k, dtype in DTYPES.items()
        }
    assert {v.dtype for v in (*result.mean.values(), *result.variance.values())} == {torch.float32}
    resumed = pf.double().step([[0.0], [1.0]], result.state.to(torch.float64))
    assert [v.dtype for v in resumed.particles.values()] == [torch.long, torch.float64, torch.long]


def test_summaries_are_those_of_each_entry():
    pf = ParticleFilter(Switching(), 50, torchsr.SystematicResampler(0.0))
    result = pf(Y, history=True, expect=lambda x: x["level"] * x["storms"])
    x, weights = result.state.particles, result.state.log_weights.exp()
    for name, values in x.items():
        ordered, order = values[:, 0].sort()
        assert result.state.quantile(0.7)[name] == ordered[(weights[order].cumsum(0) < 0.7).sum()]
        torch.testing.assert_close(result.mean[name][-1], weights @ values.float())
    torch.testing.assert_close(result.expectation[-1], weights @ (x["level"] * x["storms"]))
    covariance = torch.cat([*x.values()], -1).T.cov(correction=0, aweights=weights)
    torch.testing.assert_close(result.state.covariance(), covariance)
    torch.testing.assert_close(torch.cat([*result.state.variance.values()]), covariance.diag())


def test_forecasts_against_enumeration():
    pf = ParticleFilter(Switching(), 6)
    result = pf(repeated(Y[:2], 3000))
    ahead = pf.forecast(result.state, 2)
    log_likelihood, means = Switching().enumerated([*Y[:2], torch.nan, torch.nan])
    weights = ahead.log_weights.exp().unsqueeze(-1)
    found = {name: (weights * paths[..., -1, :]).sum(0) for name, paths in ahead.states.items()}
    assert_unbiased(result, log_likelihood, *((found[name], means[name]) for name in means))


def named(initial, transition):
    return variant(
        initial=lambda step: initial,
        transition=lambda x, step: transition(x),
        observation=lambda x, step: Normal(x["a"].float(), 1.0),
    )


@over(TYPICAL)
def test_large_integers_flags_and_wide_entries_survive(resampler):
    start = {"a": Normal(0.0, 1.0), "id": torch.tensor([2**40 + 1, 7]), "odd": torch.tensor([True])}
    model = named(start, lambda x: {"a": Normal(x["a"], 1.0), "id": x["id"] + 1, "odd": ~x["odd"]})
    x = ParticleFilter(model, 4, resampler)([0.0, 1.0, 2.0, 1.0]).state.particles
    assert x["id"].tolist() == [[2**40 + 4, 10]] * 4
    assert x["odd"].dtype == torch.bool and not x["odd"].any()


def test_an_entry_may_start_as_an_integer_and_become_real():
    model = named({"a": torch.tensor([1])}, lambda x: {"a": x["a"] / 2})
    history = ParticleFilter(model, 3)([0.0, 1.0, 2.0], history=True).history
    assert history.particles["a"][0, :, 0].tolist() == [1, 0.5, 0.25]


START = {"a": Normal(0.0, 1.0), "b": torch.zeros(2)}


@pytest.mark.parametrize(
    ("initial", "transition", "message"),
    [
        (START, lambda x: {"a": x["a"]}, r"keys \['a'\] at step 1, but .* keys \['a', 'b'\]"),
        (START, lambda x: x["a"], "`transition` returned one unnamed part at step 1"),
        (START, lambda x: {**x, "b": x["a"]}, r"`transition\['b'\]` .* the state has 2 coord"),
        (START, lambda x: {**x, "b": 1.0}, r"`transition\['b'\]` returned float at step 1"),
        (START, lambda x: {**x, "b": x["b"] / 0}, r"`transition\['b'\]` gave a NaN .* step 1"),
        (START, lambda x: {**x, "a": Normal(x["a"], -1.0)}, r"\['a'\]` gave an invalid `scale`"),
        ({"a": {"b": torch.zeros(1)}}, None, r"`initial\['a'\]` returned dict at step 0"),
        ({}, None, "needs at least one"),
        ({"a": torch.tensor([1])}, lambda x: {"a": Normal(x["a"], 0.5)}, "integer `loc`"),
    ],
)
def test_a_faulty_entry_is_named(initial, transition, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ParticleFilter(named(initial, transition), 5)([1.0, 2.0])


@pytest.mark.parametrize(
    ("keys", "message"),
    [(["c"], r"`proposal` returned .*\['c'\]"), (["a", "b"], r"`transition\['b'\]` gave none")],
)
def test_a_proposal_for_the_wrong_keys(keys, message):
    def proposal(prior, x, y, step):
        return {key: Normal(y, 1.0) for key in keys}

    model = named(START, lambda x: {**x, "a": Normal(x["a"], 1.0)})
    with pytest.raises((ValueError, TypeError), match=message):
        ParticleFilter(model, 5, proposal=proposal)([1.0, 2.0])


def test_a_large_constant_integer_has_no_variance():
    model = variant(
        initial=lambda step: {"id": torch.tensor([2**30 + 1]), "level": Normal(0.0, 1.0)},
        observation=lambda x, step: Normal(x["level"], 1.0),
    )
    assert torchsr.ParticleFilter(model, 100)([0.5], seed=0).variance["id"] < 1e-6
