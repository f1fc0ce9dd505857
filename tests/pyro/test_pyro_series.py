"""`SMC` on plates of independent series, and on plates that only look so."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal, AutoNormalMessenger
from support import EVERY, assert_mean, over
from torch.autograd import forward_ad

import torchsr
from torchsr.pyro import SMC, SMCFailed

LAYERS = {
    name: EVERY[name]
    for name in ("adaptive", "soft", "sequential", "cyclic-reweight", "auto", "auto-reweight")
}
# Two steps of three series that lie far apart, so that a mix-up between them shows.
Y = torch.tensor([[1.0, 2.0], [-1.5, -2.0], [0.0, 0.5]])


def exact(y, mu=0.0):
    """Model M's log-likelihood of each row."""
    covariance = torch.tensor([[2.0, 1.0], [1.0, 3.0]])
    return dist.MultivariateNormal(mu + torch.zeros(2), covariance).log_prob(y)


def posterior_means(y):
    return y @ torch.tensor([[0.4, 0.2], [0.2, 0.6]])


def steps(y, mu=0.0, seen=lambda x: x):
    x = mu
    for t in pyro.markov(range(y.shape[-1])):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        pyro.sample(f"y{t}", dist.Normal(seen(x), 1.0), obs=y[..., t])
    return x


def walks(y, mu=0.0, seen=lambda x: x):
    with pyro.plate("series", len(y)):
        return steps(y, mu, seen)


def towards_y(y, mu=0.0):
    with pyro.plate("series", len(y)):
        x = 0.0
        for t in range(2):
            x = pyro.sample(f"x{t}", dist.Normal((x + y[:, t]) / 2, 0.9))


def runs(model, *args, count=20, size=200, nesting=1, **options):
    return [SMC(model, size, max_plate_nesting=nesting, **options).run(*args) for _ in range(count)]


def likelihoods(found):
    return torch.stack([smc.log_likelihood for smc in found])


def test_many_series_are_as_precise_as_in_a_particle_filter():
    same = torchsr.models.LinearGaussian(1, 1, 1, 1, 0, 1)
    y = same.simulate(4, (100,), seed=0)[1]
    y[::7, 2] = math.nan
    found = runs(walks, y[..., 0], size=1000)
    pf = torchsr.ParticleFilter(same, 1000)
    theirs = torch.stack([pf(y).log_likelihood.sum() for _ in found])
    assert_mean(likelihoods(found) - theirs, 0.0)
    assert_mean((likelihoods(found) - torchsr.KalmanFilter(same)(y).log_likelihood.sum()).exp(), 1)
    assert likelihoods(found).std() < 2 * theirs.std()
    smc = found[0]
    assert smc.ess.shape == smc.distinct.shape == smc.running_log_likelihood.shape == (4,)
    assert smc.draws.tolist() == [1000] * 4 and smc.log_likelihood.shape == ()


@over({**LAYERS, "transport": EVERY["transport"]})
@pytest.mark.parametrize("guide", [None, towards_y])
def test_layers(resampler, guide):
    found = runs(walks, Y, count=15, size=90, guide=guide, resampler=resampler)
    assert found[0]._series.shape == (3,)
    assert_mean(likelihoods(found), exact(Y).sum())
    means = [torch.stack(list(smc.get_samples(300).values()), -1).mean(0) for smc in found]
    assert_mean(torch.stack(means), posterior_means(Y))


@over({name: LAYERS[name] for name in ("adaptive", "cyclic-reweight", "auto-reweight")})
def test_each_series_has_its_own_gradient(resampler):
    mu = torch.zeros(3, requires_grad=True)
    found = runs(walks, Y, mu, guide=towards_y, resampler=resampler)
    slopes = [torch.autograd.grad(smc.log_likelihood, mu)[0] for smc in found]
    assert_mean(torch.stack(slopes), torch.autograd.grad(exact(Y, mu[:, None]).sum(), mu)[0])


def test_forward_mode_keeps_the_series_apart():
    with forward_ad.dual_level():
        found = runs(walks, Y, forward_ad.make_dual(torch.zeros(()), torch.ones(())), count=10)
        slopes = forward_ad.unpack_dual(likelihoods(found)).tangent
    assert found[0]._series.shape == (3,)
    assert_mean(slopes, torch.func.grad(lambda mu: exact(Y, mu).sum())(torch.zeros(())))


def test_samples_of_equal_series_are_independent_and_feed_predictive():
    y = Y[:1].expand(2, 2)
    samples = SMC(walks, 20_000, max_plate_nesting=1).run(y).get_samples(400)
    assert samples["x0"].shape == samples["x1"].shape == (400, 2)
    assert_mean((samples["x1"] - 1.4).prod(-1), 0.0)
    assert_mean((samples["x0"] - 0.8) * (samples["x1"] - 1.4), 0.2)
    assert Predictive(walks, samples)(y)["y1"].shape == (400, 2)


def survival(seen, phi, rho):
    """Each animal is released at its first sighting, survives with `phi` and is seen with `rho`."""
    released = seen.cumsum(-1) - seen > 0
    alive = torch.ones(len(seen))
    with pyro.plate("animals", len(seen)):
        for t in pyro.markov(range(seen.shape[1])):
            with poutine.mask(mask=released[:, t]):
                chance = torch.where(released[:, t], phi * alive, 1.0)
                alive = pyro.sample(f"alive{t}", dist.Bernoulli(chance))
                pyro.sample(f"seen{t}", dist.Bernoulli(rho * alive), obs=seen[:, t])


def survival_with_priors(seen):
    survival(seen, *(pyro.sample(name, dist.Beta(2.0, 2.0)) for name in ("phi", "rho")))


def sightings(count=300, occasions=6):
    first, times = torch.randint(occasions - 1, (count, 1)), torch.arange(occasions)
    alive = ((torch.rand(count, occasions) < 0.7) | (times <= first)).cumprod(-1).bool()
    return ((times == first) | (times > first) & alive & (torch.rand(alive.shape) < 0.8)).float()


def enumerated(seen, phi, rho):
    """Sums over the last occasion at which each animal was alive."""
    total, end = 0.0, seen.shape[1] - 1
    for history, count in zip(*seen.unique(dim=0, return_counts=True), strict=True):
        first, last = history.nonzero()[[0, -1], 0].tolist()
        chance = 0.0
        for final in range(last, end + 1):
            looks = torch.where(history[first + 1 : final + 1] > 0, rho, 1 - rho).prod()
            chance = chance + phi ** (final - first) * (1 - phi) ** (final < end) * looks
        total = total + count * chance.log()
    return total


def test_capture_recapture_agrees_with_enumeration():
    seen, rates = sightings(), torch.tensor([0.6, 0.7], requires_grad=True)
    right = enumerated(seen, *rates)
    smc, errors, slopes = SMC(survival, 500, max_plate_nesting=1), [], []
    for _ in range(12):
        found = smc.run(seen, *rates).log_likelihood
        errors.append((found - right).item())
        slopes.append(torch.autograd.grad(found, rates)[0])
    assert torch.tensor(errors).std() < 2
    assert_mean(torch.tensor(errors).exp(), 1.0)
    assert_mean(torch.stack(slopes), torch.autograd.grad(right, rates)[0])


def test_drawn_parameters_join_the_series_until_they_are_conditioned_on():
    seen, rates = sightings(), {"phi": torch.tensor(0.6), "rho": torch.tensor(0.7)}
    cure = "'animals' share their weights.*'phi' lies outside.*poutine.condition"
    with pytest.raises((UserWarning, SMCFailed), match=cure):
        runs(survival_with_priors, seen, count=1)
    found = runs(poutine.condition(survival_with_priors, rates), seen, count=10, size=500)
    prior = dist.Beta(2.0, 2.0).log_prob(torch.stack(list(rates.values()))).sum()
    assert_mean((likelihoods(found) - enumerated(seen, *rates.values()) - prior).exp(), 1.0)


def plate_for_each_step(y):
    x = 0.0
    for t in pyro.plate("time", 2):
        with pyro.plate(f"series{t}", len(y)):
            x = x + pyro.sample(f"move{t}", dist.Normal(0.0, 1.0))
        pyro.factor(f"y{t}", dist.Normal(x, 1.0).log_prob(y[:, t]))


def with_bystanders(y):
    """Whatever feeds no site may mix the series."""
    pyro.factor("one", torch.tensor(1.0))
    with pyro.plate("others", 5):
        pyro.factor("two", torch.tensor(0.4))
    with pyro.plate("as many", 3):
        pyro.factor("minus three", torch.tensor(-1.0))
    x = walks(y)
    pyro.deterministic("average", x.mean(-1, keepdim=True), event_dim=0)
    return x.sum().item()


def with_sensors(y):
    series, sensors = pyro.plate("series", len(y), dim=-2), pyro.plate("sensors", 2, dim=-1)
    x = 0.0
    for t in range(2):
        with series:
            x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
            with sensors, poutine.scale(scale=0.5):
                pyro.sample(f"nuisance{t}", dist.Normal(x, 1.0))
                pyro.sample(f"y{t}", dist.Normal(x, 1.0), obs=y[:, t, None])


def in_a_grid(y):
    first_row = poutine.mask(mask=torch.tensor([[True], [False]]))
    with pyro.plate("rows", 2, dim=-2), pyro.plate("series", len(y)), first_row:
        steps(y)


def pooled_rows(y):
    """Each observation is of a column's sum, so the columns alone are independent."""
    rows, x = pyro.plate("rows", 2, dim=-2), 0.0
    with pyro.plate("series", len(y), dim=-1):
        for t in range(2):
            with rows:
                x = pyro.sample(f"x{t}", dist.Normal(x, 0.5**0.5))
            pyro.sample(f"y{t}", dist.Normal(x.sum(-2, keepdim=True), 1.0), obs=y[:, t])


def pooled_guide(y):
    with pyro.plate("series", len(y)):
        x = pyro.sample("x0", dist.Normal(y[:, 0] / 2, 1.0))
        pyro.sample("x1", dist.Normal(x + x.mean(-1, keepdim=True), 1.5))


@pytest.mark.parametrize(
    ("model", "guide", "nesting", "shape"),
    [
        (plate_for_each_step, None, 1, (3,)),
        (with_bystanders, None, 1, (3,)),
        (with_sensors, None, 2, (3,)),
        (in_a_grid, None, 2, (2, 3)),
        (pooled_rows, None, 2, (3,)),
        (walks, towards_y, 3, (3,)),
        (walks, AutoNormal(walks, init_scale=2.0), 1, (3,)),
        (walks, AutoNormalMessenger(walks, init_scale=2.0), 1, (3,)),
        (walks, pooled_guide, 1, ()),
    ],
)
def test_other_ways_to_write_the_series(model, guide, nesting, shape):
    layer = torchsr.SystematicResampler(1.0)
    found = runs(model, Y, count=12, size=3000, nesting=nesting, guide=guide, resampler=layer)
    assert found[0]._series.shape == shape
    assert_mean(likelihoods(found), exact(Y).sum())
    plain = poutine.trace(model).get_trace(Y).nodes
    last = [smc.get_samples(500) for smc in found]
    assert all(x.shape[1:] == plain[name]["value"].shape for name, x in last[0].items())
    if model in (walks, with_sensors):
        means = [samples["x1"].mean(0).flatten() for samples in last]
        assert_mean(torch.stack(means), posterior_means(Y)[:, 1])


def linked_by(seen):
    return lambda y: walks(y, seen=seen)


def total_is_seen(y):
    x = walks(y)
    pyro.sample("total", dist.Normal(x.sum(-1, keepdim=True), 1.0), obs=torch.tensor(0.0))


def next_follows_the_first(y):
    x = walks(y)
    with pyro.plate("later", len(y)):
        pyro.sample("next", dist.Normal(x[..., :1], 1.0))


def masked_by_another(y):
    x = walks(y)
    with pyro.plate("later", len(y)), poutine.mask(mask=x.flip(-1) > 0):
        pyro.factor("bonus", torch.ones(()))


LINKED = {
    "a site outside the plate": total_is_seen,
    "a latent site's law": next_follows_the_first,
    "a mask": masked_by_another,
    "a neighbour": linked_by(lambda x: x.roll(1, -1)),
    "a rare event": linked_by(lambda x: x + (x > 50).any(-1, keepdim=True)),
    "a branch": linked_by(lambda x: x + 1 if (x > 50).any() else x),
    "numpy": linked_by(lambda x: torch.from_numpy(x.numpy()[..., ::-1].copy())),
}


@pytest.mark.parametrize("link", LINKED)
def test_linked_series_stay_joined(link):
    assert runs(LINKED[link], Y, count=1, size=50)[0]._series.shape == ()
    assert not poutine.runtime._PYRO_STACK and not poutine.runtime._DIM_ALLOCATOR._stack


def test_coupled_series_agree_with_kalman():
    coupling = 0.5 * torch.eye(3) + 0.5 / 3
    same = torchsr.models.LinearGaussian(
        torch.eye(3), torch.eye(3), coupling, torch.eye(3), torch.zeros(3), torch.eye(3)
    )
    found = runs(linked_by(lambda x: (x + x.mean(-1, keepdim=True)) / 2), Y, size=3000)
    assert_mean(likelihoods(found), torchsr.KalmanFilter(same)(Y.T).log_likelihood)


def test_an_impossible_series_is_named():
    def model(y):
        with pyro.plate("series", len(y)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Uniform(x - 1, x + 1), obs=y)

    with pytest.raises(SMCFailed, match=r"step 0, in series \[2\].*site 'y'"):
        runs(model, torch.tensor([0.0, 0.0, 99.0]), count=1)


def minibatch(y, mu, size):
    with pyro.plate("series", len(y), subsample_size=size) as rows:
        steps(y[rows], mu)
    pyro.factor("penalty", -mu)


def minibatch_guide(y, mu, size):
    with pyro.plate("series", len(y), subsample_size=size) as rows:
        pyro.sample("x0", dist.Normal(y[rows, 0] / 2, 0.9))


@pytest.mark.parametrize(("size", "guide"), [(1, None), (4, None), (4, minibatch_guide)])
def test_a_subsample_of_series_stands_for_them_all(size, guide):
    y, mu = Y[0] + 0.1 * torch.randn(40, 2), torch.tensor(0.5, requires_grad=True)
    right = exact(y, mu).sum() - mu
    found = runs(minibatch, y, mu, size, size=1000, guide=guide)
    assert_mean(likelihoods(found), right)
    slopes = [torch.autograd.grad(smc.log_likelihood, mu)[0] for smc in found]
    assert_mean(torch.stack(slopes), torch.autograd.grad(right, mu)[0])


def test_a_subsample_before_any_draw_is_harmless():
    def model():
        with pyro.plate("data", 30, subsample_size=3):
            pyro.factor("each", torch.tensor(-0.1))
        walks(Y)

    assert_mean(likelihoods(runs(model, count=10)), exact(Y).sum() - 3)


def shared_mean():
    minibatch(Y, pyro.sample("mu", dist.Normal(0.0, 1.0)), 2)


def some_observations():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3, subsample=torch.tensor([0, 2])) as rows:
        pyro.sample("y", dist.Normal(x, 1.0), obs=Y[rows, 0])


def one_after_another():
    for row in pyro.plate("series", 3, subsample_size=1):
        steps(Y[row])


def seen_from_outside():
    with pyro.plate("series", 3, subsample_size=2):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("unscaled", -x.square())


@pytest.mark.parametrize(
    "model", [shared_mean, some_observations, one_after_another, seen_from_outside]
)
def test_any_other_subsample_is_refused(model):
    with pytest.raises(ValueError, match=r"is subsampled.*Use all of its elements"):
        runs(model, count=1)
