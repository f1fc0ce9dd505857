"""`torchsr.Parameter`."""

import copy
import pickle

import pytest
import torch
from support import ModelM, assert_mean, repeated
from torch.distributions import Normal, constraints

import torchsr
from torchsr import Parameter

MATRIX = [[2.0, 0.5], [0.5, 1.0]]
CASES = {
    "real": (constraints.real, [-1.5, 2.0]),
    "positive": (constraints.positive, 0.1),
    "interval": (constraints.interval(-1.0, 3.0), 2.5),
    "tensor bounds": (constraints.interval(torch.tensor([0.0, 5.0]), 9.0), [1.0, 6.0]),
    "less than": (constraints.less_than(2.0), -4.0),
    "simplex": (constraints.simplex, [0.2, 0.3, 0.5]),
    "triangle": (constraints.lower_cholesky, [[1.0, 0.0], [-0.5, 2.0]]),
    "definite": (constraints.positive_definite, MATRIX),
    "correlation": (constraints.corr_cholesky, [[1.0, 0.0], [0.6, 0.8]]),
}
every_constraint = pytest.mark.parametrize(("constraint", "value"), CASES.values(), ids=CASES)


def holding(value, constraint=constraints.positive):
    model = ModelM()
    model.a = Parameter(value, constraint)
    return model


@every_constraint
def test_it_reads_as_its_value_and_stays_valid(constraint, value):
    model = holding(value, constraint)
    torch.testing.assert_close(model.a, torch.tensor(value))
    assert list(model.state_dict()) == ["raw_a"] and type(model.raw_a) is torch.nn.Parameter
    torch.nn.init.normal_(model.raw_a)
    assert constraint.check(model.a).all()


@every_constraint
def test_it_pickles_copies_and_moves(constraint, value):
    model, blank = holding(value, constraint), holding(value, constraint)
    torch.nn.init.normal_(blank.raw_a)
    blank.load_state_dict(model.state_dict())
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), blank):
        assert torch.equal(other.a, model.a) and other.raw_a is not model.raw_a
    exact = torch.tensor(value, dtype=torch.float64)
    torch.testing.assert_close(model.double().a, exact, rtol=1e-12, atol=1e-12)
    assert model.float().a.dtype == torch.float32 and model.to("meta").a.is_meta


class Noisy(ModelM):
    def __init__(self, sd):
        super().__init__()
        self.sd = Parameter(sd, constraints.interval(0.0, 10.0))

    def observation(self, x, step):
        return Normal(x, self.sd)


def test_a_filter_sees_each_change_and_has_the_gradient(engine):
    model = Noisy(torch.ones(200, 1))
    pf, raw = torchsr.ParticleFilter(model, 1000), model.raw_sd
    for sd in (1.0, 2.0):
        model.sd = sd
        found = pf(repeated([1.5], 200), seed=0).log_likelihood
        exact = Normal(0.0, (1 + model.sd**2).sqrt()).log_prob(torch.tensor(1.5))
        assert_mean(found - exact[:, 0], 0)
        assert_mean(torch.autograd.grad(found.sum() - exact.sum(), raw)[0], 0)
    assert model.raw_sd is raw


def test_it_can_be_set_frozen_declared_anew_and_deleted():
    model = holding(0.5)
    model.a = model.a * 4
    model.raw_a.requires_grad_(False)
    assert model.a.item() == pytest.approx(2) and not model.a.requires_grad
    model.a = Parameter([-1.0, 1.0])
    assert model.a.tolist() == [-1, 1] and model.a.requires_grad
    del model.a
    assert not hasattr(model, "a") and not model.state_dict()


def test_a_ready_models_can_be_set_too():
    model = torchsr.models.StochasticVolatility(learn=True)
    model.scale = 0.7
    assert model.raw_scale.exp().item() == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Parameter(-1.0, constraints.positive), "must be positive, not -1"),
        (lambda: Parameter(1.0, constraints.unit_interval), "on its boundary"),
        (lambda: Parameter([0.5, 0.6], constraints.simplex), "must be within Simplex"),
        (lambda: Parameter([0.0, 1.0], constraints.simplex), "on its boundary"),
        (lambda: Parameter(float("nan")), "must be finite"),
        (lambda: Parameter(3, constraints.nonnegative_integer), "round it in the model"),
        (lambda: Parameter(1.0, "positive"), "constraint must be a Constraint"),
        (lambda: 2 * Parameter(1.0), "only a declaration"),
        (lambda: torch.exp(Parameter(1.0)), "only a declaration"),
        (lambda: setattr(holding(1.0), "a", 0.0), "a must be positive"),
        (lambda: setattr(holding(1.0), "a", [1.0, 2.0]), r"a has shape \[\], not \[2\]"),
        (lambda: setattr(holding(1.0), "a", holding(2.0).a), "gradient would be lost"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
