"""Draws at and beyond the edges of their domains: both engines give one law, or one error."""

import math

import numpy as np
import pyro.distributions as P
import pytest
import torch
from support import assert_mean, variant
from torch import distributions as D

import torchsr
from torchsr.distributions import EulerMultinomial

NAN, INF, SIZE = math.nan, math.inf, 20_000
OFF = {"validate_args": False}

COUNTS = [(n, p) for n in (0, -1, 0.9, 2.5, 5, INF, NAN) for p in (-0.1, 0, 0.3, 0.7, 1, 1.1, NAN)]
# On both sides of the means at which either engine changes its method.
COUNTS += [(n, p) for n in (19.9, 20.9, 24.9, 25.5, 50.9, 100.9) for p in (0.4, 0.5, 0.6)]
CHANCES = [(p,) for p in (-0.1, 0, 1, 1.1, INF, NAN)]
RATES = [(rate,) for rate in (-1, -0.5, -0.0, 0, 2.5, 1e20, INF, NAN)]
PAIRS = [(0, 0), (0, 1), (1, 0), (-0.5, 1), (1, -0.5), (INF, 1), (1, INF), (NAN, 1), (1, NAN)]


def both(a, b):
    return torch.stack([a, b], -1)


# Each takes tensors `[..., 1]`, and comes with the arguments to try.
FUNCTIONS = {
    "binomial": (torch.binomial, COUNTS),
    "poisson": (torch.poisson, RATES),
    "bernoulli": (torch.bernoulli, CHANCES),
    "bernoulli_": (lambda p: torch.empty_like(p).bernoulli_(p), CHANCES),
    "normal": (torch.normal, PAIRS),
    "multinomial": (lambda a, b: torch.multinomial(torch.cat([a, b], -1), 1).float(), PAIRS),
}
# These take numbers, after a tensor that gives the shape.
FILLS = {
    "bernoulli_": (torch.Tensor.bernoulli_, CHANCES),
    "normal_": (torch.Tensor.normal_, PAIRS),
    "uniform_": (torch.Tensor.uniform_, PAIRS),
    "cauchy_": (torch.Tensor.cauchy_, PAIRS),
    "exponential_": (torch.Tensor.exponential_, RATES),
    "geometric_": (torch.Tensor.geometric_, CHANCES),
    "log_normal_": (torch.Tensor.log_normal_, PAIRS),
    "randint_like": (torch.randint_like, [(0, 0), (3, 1), (-2, -1)]),
}
LAWS = {
    "Binomial": (lambda n, p: D.Binomial(n, p, **OFF), COUNTS),
    "checked Binomial": (D.Binomial, COUNTS),
    "Poisson": (lambda rate: D.Poisson(rate, **OFF), RATES),
    "Bernoulli": (lambda p: D.Bernoulli(p, **OFF), CHANCES),
    "Geometric": (lambda p: D.Geometric(p, **OFF), CHANCES),
    "NegativeBinomial": (
        lambda n, odds: D.NegativeBinomial(n, logits=odds, **OFF),
        [*PAIRS, (2.5, 0), (2, 50), (2, -INF)],
    ),
    "Categorical": (lambda a, b: D.Categorical(both(a, b), **OFF), PAIRS),
    "Normal": (lambda *args: D.Normal(*args, **OFF), PAIRS),
    "Uniform": (lambda *args: D.Uniform(*args, **OFF), PAIRS),
    "Exponential": (lambda rate: D.Exponential(rate, **OFF), RATES),
    "Gamma": (lambda *args: D.Gamma(*args, **OFF), [*PAIRS, (-0.0, 1), (-2, 1)]),
    "Beta": (lambda *args: D.Beta(*args, **OFF), PAIRS),
    "StudentT": (lambda df: D.StudentT(df, **OFF), RATES),
    "BetaBinomial": (
        lambda n, a: P.BetaBinomial(a, 2.0, n, **OFF),
        [*PAIRS, (2.5, 2), (40.5, 2)],
    ),
    "EulerMultinomial": (lambda n, rate: EulerMultinomial(n, rate, 1.0, **OFF), [*PAIRS, (2.5, 2)]),
}
WAYS = {
    "sample": lambda law, step: law.sample().float(),
    "step.sample": lambda law, step: step.sample(law).float(),
    "returned": lambda law, step: law,
}


def filters(draw):
    """An eager and a compiled filter, whose second state is `draw(step, x, *inputs)`."""

    def transition(x, step):
        # A first transition that draws, since only then are a method's own draws watched.
        if step.t == 1:
            return 0 * torch.rand_like(x)
        return draw(step, x, *step.inputs.expand(*x.shape[:-1], -1).split(1, -1))

    model = variant(
        initial=lambda step: torch.zeros(1),
        transition=transition,
        observation=lambda x, step: D.Normal(0.0, 1.0),
    )
    eager, compiled = (torchsr.ParticleFilter(model, SIZE) for _ in range(2))
    compiled.compile(strict=True)
    return eager, compiled


def outcome(pf, arguments):
    """The sorted draws, or the error in as many words as the engines share."""
    try:
        result = pf([None] * 3, torch.tensor(arguments).float().expand(3, -1), seed=0)
    except RuntimeError as error:
        # Eagerly, the rest is in torch's words.
        return f"RuntimeError: {error}".partition(" at step 2")[0]
    except ValueError as error:
        return f"ValueError: {error}"
    return np.sort(result.state.particles.double().flatten().numpy())


def agree(first, second):
    """One error, or distribution functions that are everywhere within five standard errors."""
    if isinstance(first, str) and "it uses the operation" in str(second):
        return True  # Without `strict`, it falls back to the eager engine's error.
    if isinstance(first, str) or isinstance(second, str):
        return isinstance(first, str) and isinstance(second, str) and first == second
    points = np.concatenate([first[::200], second[::200]])
    shares = [np.searchsorted(draws, points, "right") / SIZE for draws in (first, second)]
    pooled = (shares[0] + shares[1]) / 2
    return (abs(shares[0] - shares[1]) <= 5 * np.sqrt(2 * pooled * (1 - pooled) / SIZE)).all()


def differences(pair, table):
    found = {arguments: [outcome(pf, arguments) for pf in pair] for arguments in table}
    return {arguments: outcomes for arguments, outcomes in found.items() if not agree(*outcomes)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name):
    function, table = FUNCTIONS[name]
    assert not differences(filters(lambda step, x, *arguments: function(*arguments)), table)


@pytest.mark.parametrize("name", FILLS)
def test_functions_of_numbers(name):
    fill, table = FILLS[name]
    for numbers in table:
        pair = filters(lambda step, x, *_, numbers=numbers: fill(x, *numbers))
        assert not differences(pair, [numbers])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", LAWS)
def test_laws(name, way):
    law, table = LAWS[name]
    if (name, way) == ("Categorical", "returned"):
        way = "step.sample"  # The state would turn from reals to integers.
    assert not differences(filters(lambda step, x, *args: WAYS[way](law(*args), step)), table)


@pytest.mark.parametrize(("count", "p"), [(2.5, 0.3), (2.5, 0.7), (40.9, 0.4), (40.9, 0.6)])
def test_the_score_of_a_fractional_count_is_that_of_the_law_drawn_from(count, p, engine):
    probs = torch.full((40, 1), p, requires_grad=True)
    model = variant(
        initial=lambda step: D.Binomial(count, probs, **OFF),
        observation=lambda x, step: D.Normal(0.0, 1.0),
    )
    result = torchsr.ParticleFilter(model, 5000)(torch.zeros(40, 1, 1), seed=0)
    # Nothing that is observed depends on p.
    assert_mean(torch.autograd.grad(result.log_likelihood.sum(), probs)[0], 0.0)
