"""`gradient=` as a number between "pathwise" and "score"."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from support import SELECTING, ModelM, assert_mean, over, repeated

import torchsr
import torchsr.pyro

Y = [1.0, 3.0, -1.0, 2.0]
COMPILED = {name: layer for name, layer in SELECTING.items() if name not in ("soft", "move")}


def gradients(layer, discount, runs=1, size=30, is_compiled=False, **options):
    layer, mu = copy.copy(layer), torch.zeros(runs, 1, requires_grad=True)
    layer.gradient = discount
    pf = torchsr.ParticleFilter(ModelM(mu), size, layer)
    if is_compiled:
        pf.compile(strict=True)
    result = pf(repeated(Y, runs), seed=0, **options)
    return torch.autograd.grad(result.log_likelihood.sum(), mu)[0], result


@pytest.mark.parametrize("discount", [0.3, 0.97])
def test_each_resampling_fades_the_past(engine, discount):
    found, result = gradients(torchsr.SystematicResampler(1.0), discount, history=True)
    history, carried, total = result.history.detach(), torch.zeros(30), 0
    for t, y in enumerate(Y):
        # Every particle moves with μ, one for one.
        scores = discount * carried[history.ancestors[:, 0, t]] + y - history.particles[:, 0, t, 0]
        mean = history.log_weights[:, 0, t].exp() @ scores
        total, carried = total + mean, scores - mean
    torch.testing.assert_close(found[0, 0], total, atol=1e-4, rtol=0)


@over(SELECTING)
def test_the_ends_are_the_named_estimators(engine, resampler):
    for number, name in ((0, "pathwise"), (1, "score")):
        assert torch.equal(gradients(resampler, number)[0], gradients(resampler, name)[0])
    # Close to 1, the gradient goes through all candidates and not only the survivors.
    near, score = gradients(resampler, 1 - 1e-6)[0], gradients(resampler, "score")[0]
    torch.testing.assert_close(near, score, atol=1e-4, rtol=0)


@over(COMPILED)
def test_both_engines_have_one_law(resampler):
    eager, compiled = (gradients(resampler, 0.5, 2000, 20, each)[0] for each in (False, True))
    assert_mean(eager - compiled, 0)


@pytest.mark.parametrize("front", ["SMC", "SMCFilter"])
def test_pyro_takes_it_too(front):
    class Steps:
        def init(self, state, mu):
            state["x"] = pyro.sample("x0", dist.Normal(mu, 1.0))
            pyro.sample("y0", dist.Normal(state["x"], 1.0), obs=torch.tensor(Y[0]))

        def step(self, state):
            state["x"] = pyro.sample("x1", dist.Normal(state["x"], 1.0))
            pyro.sample("y1", dist.Normal(state["x"], 1.0), obs=torch.tensor(Y[1]))

    def whole(mu):
        Steps().init(state := {}, mu)
        Steps().step(state)

    def gradient(discount):
        mu, layer = torch.zeros((), requires_grad=True), torchsr.SystematicResampler(1.0, discount)
        pyro.set_rng_seed(0)
        if front == "SMC":
            smc = torchsr.pyro.SMC(whole, 200, resampler=layer).run(mu)
        else:
            smc = torchsr.pyro.SMCFilter(Steps(), None, 200, 0, resampler=layer)
            smc.init(mu)
            smc.step()
        return torch.autograd.grad(smc.log_likelihood, mu)[0]

    # With one resampling, the gradient is linear in the discount.
    pathwise, score = gradient("pathwise"), gradient("score")
    assert abs(pathwise - score) > 0.05
    torch.testing.assert_close(gradient(0.25), pathwise.lerp(score, 0.25))


@pytest.mark.parametrize("bad", [1.5, -0.1, float("nan"), True, None, "0.97"])
def test_anything_else_is_refused(bad):
    with pytest.raises(ValueError, match="gradient"):
        torchsr.SystematicResampler(gradient=bad)
