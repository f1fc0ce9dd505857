"""Differentiating only the survivors gives what differentiating every candidate gives."""

import copy
import math
import random

import numpy as np
import pytest
import torch
from support import SCHEDULES, SR, over
from torch import distributions as D
from torch import nn
from torch.nn.utils import parametrize
from torch.utils._pytree import tree_leaves

import torchsr
from torchsr import AuxiliaryParticleFilter, ParticleFilter
from torchsr._core import _weights
from torchsr._eager import _attempts
from torchsr._survivors import _second_pass
from torchsr.proposals import GaussianProposal, LinearizedProposal
from torchsr.resampling import _children

LAYERS = {
    **{name: SR(3, name, reweight=True) for name in SCHEDULES},
    "independent": torchsr.IndependentResampler(reweight=True),
    "auto": SR("auto", reweight=True, max_k=12),
}
TWO_LAYERS = {name: LAYERS[name] for name in ("cyclic", "sequential")}
SHARP = {"observation": lambda m, x, step: D.Normal(x, m.scale / 4)}


class Model(torchsr.StateSpaceModel):
    """Two coordinates and three series, with methods `(model, x, step)` replaced at will."""

    def __init__(self, **methods):
        super().__init__()
        self.start = nn.Parameter(torch.randn(3, 2))
        self.gain = nn.Parameter(torch.rand(3, 1) / 2 + 0.4)
        self.scale = nn.Parameter(torch.tensor([0.7, 1.1]))
        self.net = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Dropout(0.3), nn.Linear(5, 2))
        self.methods = methods

    def initial(self, step):
        if "initial" in self.methods:
            return self.methods["initial"](self, step)
        return D.Normal(self.start, self.scale)

    def transition(self, x, step):
        if "transition" in self.methods:
            return self.methods["transition"](self, x, step)
        return D.Normal(self.gain * x + step.inputs, self.scale)

    def observation(self, x, step):
        if "observation" in self.methods:
            return self.methods["observation"](self, x, step)
        return D.Normal(x, self.scale)


def moving(law):
    return {"transition": lambda m, x, step: law(m.gain * x, m.scale)}


def seeing(law):
    return {"observation": lambda m, x, step: law(x, m.scale)}


def substeps(m, x, step):
    for _ in range(2):
        x = m.gain * x + step.sample(D.Normal(0.0, m.scale))
        x += step.sample(D.Gamma(1 + m.gain, 4.0)) * step.sample(D.Bernoulli(x.sigmoid()))
    return x


def mixture(loc, scale):
    parts = D.Normal(torch.stack([loc, -loc], -1), scale[:, None])
    return D.MixtureSameFamily(D.Categorical(logits=torch.stack([loc, 0 * loc], -1)), parts)


class Logistic(D.Distribution):
    """A law of the user's own, with no density."""

    has_rsample, arg_constraints = True, {}

    def __init__(self, loc, scale):
        super().__init__(loc.shape)
        self.loc, self.scale = loc, scale

    def rsample(self, sample_shape=()):
        shape = (*sample_shape, *self.loc.shape)
        return self.loc + self.scale * torch.rand(shape, dtype=self.loc.dtype).logit()


def with_jacobian(m, x, step):
    slope = torch.func.grad(lambda at: (m.gain * at).sin().sum())(x)
    return D.Normal(x + slope, m.scale)


NAMED = {
    "initial": lambda m, step: {
        "level": D.Normal(m.start, 1.0),
        "regime": D.Categorical(logits=m.start[:, None]),
        "count": torch.ones(1),
    },
    "transition": lambda m, x, step: {
        "level": D.Normal(m.gain * x["level"] + x["regime"], m.scale),
        "regime": D.Categorical(logits=(x["level"] * m.scale).unsqueeze(-2)),
        "count": step.sample(D.Poisson(m.gain * x["count"] + 1)),
    },
    "observation": lambda m, x, step: D.Normal(x["level"] + x["count"] / 4, m.scale),
}
REPLAYED = {
    "Gaussian": {},
    "multivariate": moving(lambda loc, s: D.MultivariateNormal(loc, s.diag() + 0.2)),
    "low rank": moving(lambda loc, s: D.LowRankMultivariateNormal(loc, s[:, None], s)),
    "singular": moving(lambda loc, s: D.MultivariateNormal(loc, torch.ones(2, 2).double() * 4)),
    "StudentT": moving(lambda loc, s: D.StudentT(4 + s, loc, s)),
    "Laplace": moving(D.Laplace),
    "Beta": moving(lambda loc, s: D.Beta(loc.exp(), s)),
    "LogNormal": moving(lambda loc, s: D.LogNormal(loc.tanh(), s / 2)),
    "mixture": moving(mixture),
    "own law": moving(Logistic),
    "shared law": {"initial": lambda m, step: D.Gamma(m.gain, m.scale[:1]).expand((3, 2))},
    "step.sample": {"transition": substeps},
    "named and discrete": NAMED,
    "randn_like": moving(lambda loc, s: loc + s * torch.randn_like(loc)),
    "substeps in front": moving(lambda loc, s: loc + s * torch.randn(2, *loc.shape).prod(0)),
    "rsample": moving(lambda loc, s: loc + D.Gamma(loc.exp(), s).rsample().tanh()),
    "dropout": {"transition": lambda m, x, step: D.Normal(m.net(x), m.scale)},
    "dropout on rows": {
        "observation": lambda m, x, step: D.Normal(m.net(x.reshape(-1, 2)).view(x.shape), 1.0)
    },
    "noisy observation": {
        "observation": lambda m, x, step: D.Normal(x + step.sample(D.Laplace(0.0, m.scale)), 1.0)
    },
    "bounded observation": seeing(lambda x, s: D.Uniform(x - 3 * s, x + 3 * s)),
    "function": seeing(lambda x, s: lambda y: -((x - y.nan_to_num()) * s).abs().sum(-1)),
    "late noise": {
        "observation": lambda m, x, step: D.Normal(x + (torch.rand_like(x) if step.t > 1 else 0), 1)
    },
    "torch.func": {"transition": with_jacobian},
}
NOT_REPLAYED = {
    "one draw for all": moving(lambda loc, s: loc + s * torch.randn(2)),
    "transposed": moving(
        lambda loc, s: loc + s * torch.randn(loc.shape[::-1]).permute(*range(loc.dim())[::-1])
    ),
    "NumPy": moving(lambda loc, s: loc + s * torch.from_numpy(np.random.randn(*loc.shape))),
    "Python": seeing(lambda x, s: D.Normal(x + random.random(), s)),
    "own generator": {
        "transition": lambda m, x, step: x + m.scale * torch.randn(x.shape, generator=m.generator)
    },
    "mixes particles": seeing(lambda x, s: D.Normal(x - x.flatten(0, -3).mean(0) / 2, s)),
    "random slopes": seeing(lambda x, s: D.Normal(nn.functional.rrelu(x, training=True), s)),
}


def outcome(pf, first_state=False, seed=0):
    """All that a run gives, the gradients of a loss on all of it, and the next random number."""
    torch.manual_seed(1), np.random.seed(1), random.seed(1)
    pf.model.generator = torch.Generator().manual_seed(1)
    y, inputs = torch.randn(3, 5, 2).double(), torch.randn(3, 5, 1).double()
    y[0, 1] = y[1, 2, 0] = y[:, 3] = math.nan
    sources, state = [inputs.requires_grad_(), *pf.parameters()], None
    if first_state:
        state = pf(y, inputs).state.detach()
        sources += [state.particles.requires_grad_(), state.log_weights.requires_grad_()]
    result = pf(y, inputs, state, seed, history=True)
    values = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
    parts = [result.log_likelihood, result.mean, result.variance, result.state.particles]
    loss = sum(part.sin().sum() for part in tree_leaves(parts))
    return values, torch.autograd.grad(loss, sources, materialize_grads=True), torch.rand(1)


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(_second_pass, "_FEW", 0)
    # Draws are taken back only where no other thread can have made them, and tests leave some.
    monkeypatch.setattr("threading.active_count", lambda: 1)


@pytest.fixture
def compare(monkeypatch):
    """Compares the two ways, and returns how many steps in the end kept all their graphs."""
    take = _attempts.Attempts.take

    def compare(pf, **options):
        offers = []

        def noting(attempts, step, propagation):
            def noted(offer, propagation):
                offers.append(offer)
                return step(offer, propagation)

            return take(attempts, noted, propagation)

        pf.double()
        with monkeypatch.context() as patch:
            patch.setattr(_attempts, "are_worthwhile", lambda task: False)
            values, gradients, next_draw = outcome(copy.deepcopy(pf), **options)
        with monkeypatch.context() as patch:
            patch.setattr(_attempts.Attempts, "take", noting)
            found = outcome(pf, **options)
        exactly = {"rtol": 1e-12, "atol": 1e-12, "equal_nan": True}  # The history holds y.
        torch.testing.assert_close(found[::2], (values, next_draw), **exactly)
        torch.testing.assert_close(found[1], gradients, rtol=1e-9, atol=1e-10)
        assert any(gradient.abs().sum() > 0.01 for gradient in gradients)
        return offers.count(None) if offers else math.inf

    return compare


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(_weights, "_PIECE", 150)


@over(TWO_LAYERS)
@pytest.mark.parametrize("name", REPLAYED)
def test_models(compare, name, resampler):
    assert compare(ParticleFilter(Model(**REPLAYED[name]), 7, resampler)) == 0


@over(TWO_LAYERS)
@pytest.mark.parametrize("name", ["Gaussian", "step.sample", "dropout", "named and discrete"])
def test_candidates_in_pieces(compare, small_pieces, name, resampler):
    assert compare(ParticleFilter(Model(**REPLAYED[name]), 7, resampler), seed=None) == 0


@over(TWO_LAYERS)
@pytest.mark.parametrize("name", NOT_REPLAYED)
def test_what_cannot_be_replayed_keeps_its_graph(compare, name, resampler):
    assert compare(ParticleFilter(Model(**NOT_REPLAYED[name]), 7, resampler)) >= 4


@pytest.mark.parametrize("at_once", [1, 3, 100])
@pytest.mark.parametrize("name", ["Gaussian", "step.sample", "dropout", "Beta"])
def test_a_chosen_k_in_several_calls(compare, small_pieces, monkeypatch, name, at_once):
    monkeypatch.setattr(_children.Children, "_fitting", lambda children: at_once)
    pf = ParticleFilter(Model(**REPLAYED[name], **SHARP), 7, LAYERS["auto"])
    assert compare(pf) == 0
    assert pf(*torch.randn(2, 3, 4, 2)).draws.max() > 6 * 7


def test_batch_statistics_are_updated_once(compare):
    model = Model(**REPLAYED["dropout on rows"])
    model.net[2] = nn.BatchNorm1d(5)
    compare(ParticleFilter(model, 7, LAYERS["cyclic"]))
    assert model.net[2].num_batches_tracked == 4
    assert compare(ParticleFilter(model.eval(), 7, LAYERS["cyclic"])) == 0


class Guide(nn.Module):
    def __init__(self, law):
        super().__init__()
        self.net, self.law = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.3)), law

    def forward(self, prior, x, y, step):
        return self.law(prior.mean + self.net(y.nan_to_num() if x is None else x) / 2, 1.0)


def trained():
    proposal = GaussianProposal(2, 2, 4)
    nn.init.normal_(proposal.output.weight, std=0.1)
    return proposal


PROPOSALS = {
    "linearized": LinearizedProposal,
    "gaussian": trained,
    "dropout": lambda: Guide(D.Normal),
    "heavy tails": lambda: Guide(D.Laplace),
}


@over(TWO_LAYERS)
@pytest.mark.parametrize("name", PROPOSALS)
def test_proposals(compare, name, resampler):
    model = Model(**seeing(lambda x, s: D.Normal(x + x.sin(), s)))
    assert compare(ParticleFilter(model, 7, resampler, PROPOSALS[name]())) == 0


def test_a_draw_for_all_of_a_piece_costs_only_its_own_steps_their_saving(compare, small_pieces):
    assert compare(ParticleFilter(Model(), 7, LAYERS["cyclic"], Guide(D.Normal))) == 1


@over(LAYERS)
@pytest.mark.parametrize("kind", [ParticleFilter, AuxiliaryParticleFilter])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_layers_and_filters(compare, kind, checkpoint, resampler):
    pf = kind(Model(**REPLAYED["dropout"]), 7, resampler, checkpoint=checkpoint)
    assert compare(pf, first_state=True) == 0


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("name", ["randn_like", "step.sample", "dropout on rows"])
def test_beside_other_threads(compare, monkeypatch, name, seed):
    monkeypatch.setattr("threading.active_count", lambda: 2)
    assert compare(ParticleFilter(Model(**REPLAYED[name]), 7, LAYERS["cyclic"]), seed=seed) == 0


def test_what_a_model_caches_keeps_its_graph(compare):
    class Cached(ParticleFilter):
        def forward(self, *arguments, **options):
            with parametrize.cached():
                return super().forward(*arguments, **options)

    model = Model()
    parametrize.register_parametrization(model, "scale", nn.Softplus())
    assert compare(Cached(model, 7, LAYERS["cyclic"])) == 0


@pytest.mark.parametrize("seed", [0, None])
def test_an_accelerator_checks_at_the_end_and_runs_again(compare, monkeypatch, seed):
    def deferred(survivors, verdict):
        survivors._findings.verdicts.append(verdict)

    monkeypatch.setattr(_second_pass.Survivors, "_require", deferred)
    pf = ParticleFilter(Model(**NOT_REPLAYED["mixes particles"]), 7, LAYERS["cyclic"])
    assert compare(pf, seed=seed) == 0


def test_second_derivatives(monkeypatch):
    pf = ParticleFilter(Model(**REPLAYED["StudentT"]), 7, LAYERS["cyclic"]).double()
    y, found = torch.randn(3, 4, 2), []
    for survivors_only in (True, False):
        monkeypatch.setattr(_attempts, "are_worthwhile", lambda task, flag=survivors_only: flag)
        result = pf(y, seed=0)
        loss = result.log_likelihood.sum() + result.mean.sum()
        (slope,) = torch.autograd.grad(loss, pf.model.gain, create_graph=True)
        found.append(torch.autograd.grad(slope.square().sum(), [pf.model.gain, pf.model.start]))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-10)


def test_a_model_with_nothing_to_learn_is_called_no_more_often():
    calls = []
    model = Model(observation=lambda m, x, step: calls.append(step.t) or D.Normal(x, 1.0))
    ParticleFilter(model.requires_grad_(False), 7, LAYERS["cyclic"])(*torch.zeros(2, 3, 4, 2))
    assert calls == [0, 1, 2, 3]


def stored_bytes(size, resampler):
    model, storages = torchsr.models.RangeBearing(learn=True), {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        ParticleFilter(model, size, resampler)(model.simulate(6, 4)[1])
    return sum(storage.nbytes() for storage in storages.values())


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_memory_does_not_grow_with_k(schedule):
    few, many = (stored_bytes(64, SR(k, schedule, reweight=True)) for k in (2, 50))
    assert few == many < 2 * stored_bytes(64, torchsr.SystematicResampler())


def test_nor_with_a_chosen_k():
    few, many = (stored_bytes(64, SR("auto", reweight=True, max_k=k)) for k in (20, 400))
    assert many < 1.1 * few < 2.2 * stored_bytes(64, torchsr.SystematicResampler())
