"""Each sampler against its exact law, tails included."""

import math

import numpy as np
import pytest
import torch
from kernels import evaluate
from scipy import stats
from support import assert_mean

from torchsr._compiled.code import _control, _counts, _noise, _samplers
from torchsr._compiled.code._graph import F64, I64

PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
TAIL = np.array([1e-5, 1e-4, 1e-3, 0.01])
LEVELS = np.concatenate([TAIL, np.linspace(0.05, 0.95, 19), 1 - TAIL[::-1]])


def draws(sampler, dtype, *parameters, count=1_000_000):
    columns = [torch.full((count,), float(value), dtype=dtype) for value in parameters or [0]]
    return evaluate(lambda noise, *nodes: [sampler(noise, *nodes)], *columns, key=7)[0]


def assert_law(values, law, edges=None):
    """The count in each cell between the law's quantiles is within five standard errors."""
    edges = np.unique(law.ppf(LEVELS) if edges is None else edges)
    cells = np.searchsorted(edges, values.double().numpy())
    counts = np.bincount(cells, minlength=len(edges) + 1)
    expected = len(values) * np.diff(law.cdf(edges), prepend=0, append=1)
    # The added 3 is for rare cells, whose counts are not near normal.
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 3).all(), (counts, expected)
    assert values.isfinite().all()


@pytest.mark.parametrize(
    ("rounds", "key", "counter", "words"),
    [
        (7, 0, [0] * 4, [0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48]),
        (10, 0, [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (10, -1, [2**32 - 1] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            10,
            0x299F31D0A4093822,
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_authors_known_answers(rounds, key, counter, words):
    def function(_, *nodes):
        return _noise.philox(
            nodes[0].graph.literal(key, I64), [node.to(I64) for node in nodes], rounds
        )

    found = evaluate(function, *torch.tensor(counter, dtype=torch.float64)[:, None])
    assert [int(word) % 2**32 for word in found] == words


@PRECISIONS
@pytest.mark.parametrize(
    ("name", "law"),
    [("uniform", stats.uniform), ("normal", stats.norm), ("exponential", stats.expon)],
)
def test_plain_noise(name, law, dtype):
    def several(noise, x):
        return [getattr(noise, name)(x.type) for _ in range(5)]

    values = evaluate(several, torch.zeros(1_000_000, dtype=dtype))
    for row in values:
        assert_law(row, law)
    # Neither one candidate's draws nor its neighbour's depend on each other.
    ranks = torch.from_numpy(law.cdf(values[:, :200_000].numpy())) - 0.5
    ranks = torch.cat([ranks, ranks[:1].roll(1)])
    for features in (ranks, ranks.square() - 1 / 12):
        first, second = torch.triu_indices(6, 6, 1)
        assert_mean((features[first] * features[second]).T, 0.0)


@PRECISIONS
@pytest.mark.parametrize("concentration", [0.2, 0.999, 1, 2.5, 50, 1e6])
def test_gamma(concentration, dtype):
    assert_law(draws(_samplers.gamma, dtype, concentration), stats.gamma(concentration))


@pytest.mark.parametrize("concentration", [1e-3, 1e14])
def test_gamma_at_the_extremes(concentration):
    law = stats.gamma(concentration) if concentration < 1 else stats.norm(1e14, 1e7)
    edges = law.ppf(LEVELS).clip(min=1e-300)
    assert_law(draws(_samplers.gamma, torch.float64, concentration), law, edges)


@PRECISIONS
@pytest.mark.parametrize(("a", "b"), [(1e-3, 2e-3), (0.5, 0.5), (2, 5), (3000, 1), (1e5, 2e5)])
def test_beta(a, b, dtype):
    values = draws(lambda noise, *both: _samplers.dirichlet(noise, both)[0], dtype, a, b)
    edges = stats.beta(a, b).ppf(LEVELS).clip(1e-30, 1 - 1e-4)
    assert_law(values, stats.beta(a, b), edges)
    assert ((values > 0) & (values < 1)).all()


@PRECISIONS
@pytest.mark.parametrize("rate", [1e-4, 0.7, 9.99, 10, 14.5, 29.9, 30, 300, 4e6])
def test_poisson(rate, dtype):
    assert_law(draws(_counts.poisson, dtype, rate), stats.poisson(rate))


@PRECISIONS
@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (7, 0.9),
        (19, 0.5),
        (20, 0.5),
        (45, 0.75),
        (1000, 0.011),
        (59, 0.5),
        (60, 0.5),
        (3000, 0.01),
        (1e7, 3e-7),
        (1e7, 0.25),
    ],
)
def test_binomial(n, p, dtype):
    assert_law(draws(_counts.binomial, dtype, n, p), stats.binom(int(n), p))


@PRECISIONS
def test_counts_are_those_that_float64_alone_would_draw(dtype, monkeypatch):
    def both(noise, n, p):
        return [_counts.binomial(noise, n, p), _counts.poisson(noise, n * p)]

    size = 4_000_000
    n = (torch.rand(size, dtype=dtype) ** 2 * 25).exp().round()
    p = torch.where(torch.rand(size) < 0.5, torch.rand(size), 60 * torch.rand(size) / n).clamp(
        max=1
    )
    quick = evaluate(both, n, p.to(dtype))
    # With a margin of doubt that no lane escapes.
    monkeypatch.setattr(_counts, "_ROUNDING", 1.0)
    monkeypatch.setattr(_control, "_subroutine", _control._subroutine.__wrapped__)
    assert torch.equal(evaluate(both, n, p.to(dtype)), quick)


def test_counts_beyond_float32():
    assert_law(draws(_counts.poisson, torch.float64, 1e15), stats.norm(1e15, 1e15**0.5))
    assert_law(draws(_counts.binomial, torch.float64, 1e15, 0.2), stats.norm(2e14, 1.6e14**0.5))


@PRECISIONS
def test_categorical(dtype):
    weights = [0, 3, 0, 1e-4, 2, 0]
    values = draws(lambda noise, *w: _samplers.categorical(noise, w).to(F64), dtype, *weights)
    assert set(values.unique().tolist()) == {1, 3, 4}
    assert_mean(torch.nn.functional.one_hot(values.long(), 6), torch.tensor(weights) / sum(weights))


def test_parameters_on_and_over_the_edge():
    nan, inf = math.nan, math.inf
    cases = {
        _counts.poisson: {(0,): 0, (-1,): nan, (nan,): nan, (inf,): inf},
        _samplers.gamma: {(-1,): nan, (nan,): nan, (0,): torch.finfo().tiny},
        _counts.binomial: {(0, 0.4): 0, (50, 0): 0, (50, 1): 50, (-1, 0.5): 0, (5, 2): 5},
    }
    for sampler, answers in cases.items():
        for parameters, expected in answers.items():
            found = draws(sampler, torch.float32, *parameters, count=100)
            torch.testing.assert_close(
                found, torch.full((100,), float(expected)), rtol=0, atol=0, equal_nan=True
            )
