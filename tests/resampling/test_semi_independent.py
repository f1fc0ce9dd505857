"""The vectorised layer against the paper."""

import collections
import itertools
import math
import random

import literal
import pytest
import torch
from support import SCHEDULES, SR, assert_mean

import torchsr
from torchsr.resampling import _schedules

PARENTS = [-1.0, -0.3, 0.2, 0.6, 1.5, 2.0]
WEIGHTS = [0.1, 0.3, 0.05, 0.25, 0.2, 0.1]


def propagate(parents, copies):
    x = parents + torch.randn(copies, *parents.shape)
    return x, -0.5 * ((x[..., 0] - 1) / 0.4) ** 2


def fast(resampler, calls, batch):
    """Survivors and ancestors `[calls, batch, N]`. A call's series share one schedule."""
    parents = torch.tensor(PARENTS)[:, None, None].expand(-1, batch, 1)
    log_weights = torch.tensor(WEIGHTS).log()[:, None].expand(-1, batch)
    outs = [resampler(parents, log_weights, propagate) for _ in range(calls)]
    values = torch.stack([out.particles[..., 0].T for out in outs])
    return values, torch.stack([out.ancestors.T for out in outs])


def slow(algorithm, *settings, runs=6000):
    def draw(parent):
        return random.gauss(parent, 1)

    def likelihood(x):
        return math.exp(-0.5 * ((x - 1) / 0.4) ** 2)

    survivors = [algorithm(PARENTS, WEIGHTS, *settings, draw, likelihood) for _ in range(runs)]
    return torch.tensor(survivors)[:, None].unbind(-1)


def features(values, ancestors):
    """Moments, the ancestors' law, and which pairs of survivors are one particle."""
    same = (values.unsqueeze(-1) == values.unsqueeze(-2)).flatten(-2)
    products = (values.unsqueeze(-1) * values.unsqueeze(-2)).flatten(-2)
    shares = torch.stack([(ancestors == slot).float().mean(-1) for slot in range(6)], -1)
    return torch.cat([values, products, same, shares], -1).mean(1)


def assert_same_law(first, second):
    first, second = features(*first), features(*second)
    error = (first.var(0) / len(first) + second.var(0) / len(second)).sqrt()
    assert ((first.mean(0) - second.mean(0)).abs() <= 5 * error + 1e-6).all()


@pytest.fixture(params=[True, False], ids=["table", "no table"])
def either_way(request, monkeypatch):
    for kind in _schedules.SCHEDULES.values():
        monkeypatch.setattr(kind, "_suits_table", lambda self: request.param)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("k", [1, 4])
def test_agrees_in_distribution_with_the_literal_algorithm(schedule, k, either_way):
    assert_same_law(fast(SR(k, schedule), 250, 40), slow(literal.semi_independent, k, schedule))


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_no_redraws_is_multinomial_resampling(schedule):
    assert_same_law(fast(SR(0, schedule), 100, 100), slow(literal.resample_move, 0))


@pytest.mark.parametrize("resampler", [SR(6), SR(6, "parallel"), torchsr.IndependentResampler()])
def test_redrawing_all_is_independent_resampling(resampler):
    values, ancestors = fast(resampler, 100, 100)
    assert (values.sort(-1).values.diff() > 0).float().mean() > 0.9999
    assert_same_law((values, ancestors), slow(literal.semi_independent, 6, "sequential"))


def test_resample_move_agrees_with_its_literal_form():
    assert_same_law(fast(torchsr.ResampleMove(3), 100, 100), slow(literal.resample_move, 3))


def awkward_weights(kind, count):
    values = torch.randn(count)
    if kind == "spread":
        # Few levels, a million apart: the best is often redrawn away, and then ties matter.
        values = values - 2.5e5 * (torch.rand(count) ** 0.3 * 5).floor()
    if kind == "impossible":
        values[torch.rand(count) < 0.8] = -math.inf
    return values


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("size", "k"), [(2, 1), (7, 1), (12, 4), (13, 5), (37, 2), (40, 39)])
@pytest.mark.parametrize("kind", ["plain", "spread", "impossible"])
def test_support_by_support_under_a_given_schedule(schedule, size, k, kind, either_way):
    plan, runs = _schedules.SCHEDULES[schedule](size, k, torch.device("cpu")), 3000
    slots = plan.slots[: size + (size - 1) * k].tolist()
    position = {slot: index for index, slot in enumerate(slots[:size])}
    redrawn = [[position[s] for s in slots[i : i + k]] for i in range(size, len(slots), k)]
    table, _ = literal.supports(size, k, schedule, redrawn)
    assert all(sorted(slots[c] for c in support) == list(range(size)) for support in table)

    log_weights = awkward_weights(kind, len(plan.slots)).requires_grad_()
    chosen, log_totals = plan.select(log_weights[:, None].expand(-1, runs))
    expected_gradient = torch.zeros(len(log_weights))
    for support, picks, log_total in zip(table, chosen, log_totals[:, 0], strict=True):
        chances, expected = literal.probabilities(log_weights[support].tolist())
        assert log_total.item() == pytest.approx(expected, rel=1e-6, abs=1e-5)
        if expected > -math.inf:
            chances = torch.tensor(chances)
            counts = picks.bincount(minlength=len(log_weights))[support]
            assert counts[chances > 0].sum() == runs
            # The added 3 is for rare candidates, whose counts are not near normal.
            spread = (runs * chances * (1 - chances)).sqrt()
            assert ((counts - runs * chances).abs() <= 5 * spread + 3).all()
            expected_gradient[support] += chances
    log_totals[:, 0].nan_to_num(neginf=0.0).sum().backward()
    torch.testing.assert_close(log_weights.grad, expected_gradient, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_large_filters_match_the_table_without_building_it(schedule):
    plan = _schedules.SCHEDULES[schedule](1500, 3, torch.device("cpu"))
    assert not plan._suits_table()
    log_weights = 30 * torch.randn(len(plan.slots), 2, dtype=torch.float64)
    chosen, log_totals = plan.select(log_weights)
    windows = 3 * torch.arange(1500)[:, None] + torch.arange(1500)
    members = windows if schedule == "cyclic" else plan.members()
    torch.testing.assert_close(log_totals, log_weights[members].logsumexp(1))
    assert (members.unsqueeze(-1) == chosen.unsqueeze(1)).any(1).all()


@pytest.mark.parametrize(("size", "k"), [(5, 2), (6, 5), (7, 4)])
def test_redrawn_subsets_are_uniform(size, k):
    runs, subsets = 40_000, list(itertools.combinations(range(size), k))
    drawn = _schedules.uniform_subsets(runs, k, size, torch.device("cpu")).sort().values
    counts = collections.Counter(map(tuple, drawn.tolist()))
    assert set(counts) == set(subsets)
    expected = runs / len(subsets)
    assert all(abs(count - expected) < 5 * math.sqrt(expected) for count in counts.values())


def test_propositions_1_and_2_and_the_place_of_the_cyclic_schedule():
    settings = [(k, schedule) for k in (1, 2, 3) for schedule in SCHEDULES]
    settings += [(0, "sequential"), (6, "sequential")]
    estimates = {key: fast(SR(*key), 300, 1000)[0].mean(-1).double() for key in settings}
    for key in settings[:-1]:
        assert_mean((estimates[key] - estimates[6, "sequential"]).mean(1), 0.0)

    def assert_less(smaller, larger):
        gap = estimates[larger].var(1) - estimates[smaller].var(1)
        assert gap.mean() > 5 * gap.std() / math.sqrt(len(gap)), (smaller, larger)

    for schedule in SCHEDULES:
        chain = [(6, "sequential"), (3, schedule), (2, schedule), (1, schedule), (0, "sequential")]
        for smaller, larger in itertools.pairwise(chain):
            assert_less(smaller, larger)
    for k in (1, 2, 3):
        assert_less((k, "cyclic"), (k, "sequential"))
        assert_less((k, "sequential"), (k, "parallel"))


@pytest.mark.parametrize(
    ("resampler", "expected"),
    [
        (SR(4), [(6 + 5 * 4, 1)]),
        (SR(4, "parallel", reweight=True), [(6 + 5 * 4, 1)]),
        (SR(4, "cyclic"), [(6, 5)]),
        (SR(0), [(6, 1)]),
        (torchsr.IndependentResampler(), [(6, 6)]),
        (torchsr.ResampleMove(4), [(6, 1), (6, 4)]),
    ],
)
def test_number_of_draws(resampler, expected):
    calls = []

    def counted(parents, copies):
        calls.append((len(parents), copies))
        return propagate(parents, copies)

    resampler(torch.zeros(6, 1), torch.tensor(WEIGHTS).log(), counted)
    assert calls == expected


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_ess_is_that_of_the_first_support_and_decides_the_trigger(schedule):
    # Series 0 has equal weights. In series 1, parent 2 has nearly all.
    parents = torch.arange(6.0)[:, None, None].expand(6, 2, 1)

    def in_place(parents, copies):
        x = parents.expand(copies, -1, -1, -1)
        return x, (x[..., 0] == 2) * torch.tensor([0.0, 50.0])

    out = SR(3, schedule, ess_threshold=0.5)(parents, torch.zeros(6, 2).log_softmax(0), in_place)
    torch.testing.assert_close(out.ess, torch.tensor([6.0, 1.0]))
    assert out.ancestors.sort(0).values.T.tolist() == [[0, 1, 2, 3, 4, 5], [2] * 6]
    assert torch.equal(out.particles[..., 0], out.ancestors.float())
