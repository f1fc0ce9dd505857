"""Threads under a quota, on busy cores, and where no more can be started."""

import _thread
import ctypes
import itertools
import math
import os
import random
import threading

import numba
import pytest
import torch
from support import SR, ModelM, assert_same, linear_problem, over, repeated, variant

import torchsr
from torchsr._compiled.loop import _cores, _launch, _memory, _team
from torchsr._compiled.loop._cores import available

V2 = "30 25 0:26 {root} {folder} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 {root} {folder} rw - cgroup cgroup rw,cpu,cpuacct"
OLD_QUOTA, OLD_PERIOD = "cpu.cfs_quota_us", "cpu.cfs_period_us"
GROUPS = {
    "docker": (V2, "/", "0::/", {"cpu.max": "150000 100000"}, 1.5),
    "no limit": (V2, "/", "0::/", {"cpu.max": "max 100000"}, math.inf),
    "a limit above": (
        *(V2, "/", "0::/pod/job"),
        {"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "400000 100000"},
        2,
    ),
    "a neighbour's limit": (V2, "/", "0::/job", {"other/cpu.max": "1000 100000"}, math.inf),
    "old docker": (
        *(V1, "/docker/1f", "5:memory:/other\n4:cpu,cpuacct:/docker/1f\n0::/"),
        {OLD_QUOTA: "300000", OLD_PERIOD: "100000"},
        3,
    ),
    "old, no limit": (V1, "/", "4:cpu:/", {OLD_QUOTA: "-1", OLD_PERIOD: "100000"}, math.inf),
    "unreadable": (V2, "/", "what?", {"cpu.max": "1 1"}, math.inf),
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_quota_is_read_from_either_layout(case, tmp_path):
    mount, root, groups, files, cores = GROUPS[case]
    mounts = "25 1 8:1 / / rw - ext4 /dev/sda rw\n" + mount.format(root=root, folder=tmp_path)
    for name, text in {"self/cgroup": groups, "self/mountinfo": mounts, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _cores.quota(tmp_path / "self") == cores
    assert _cores.quota(tmp_path / "no such process") == math.inf


def compiled(*arguments):
    pf = torchsr.ParticleFilter(*arguments)
    pf.compile(strict=True)
    return pf


@pytest.mark.parametrize(
    ("wanted", "cores", "quota", "expected"),
    [(64, 64, 1.5, 2), (64, 64, 0.2, 1), (64, 3, math.inf, 3), (2, 64, 8, 2)],
)
def test_no_more_threads_start_than_can_run(wanted, cores, quota, expected, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: wanted)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(_cores, "quota", lambda _: quota)
    monkeypatch.setattr(_cores, "available", available)
    counts, spaces = [], _memory.spaces

    def counted(job, itemsize, threads, team):
        counts.append(threads)
        return spaces(job, itemsize, threads, team)

    monkeypatch.setattr(_memory, "spaces", counted)
    compiled(ModelM(), 20_000)(torch.ones(20))
    assert counts == [expected]


def meetings(pf, y, inputs, monkeypatch):
    """The result, and how often a member of the team came to a barrier."""
    seen, check = [], _launch._check_memory
    with monkeypatch.context() as patch:
        patch.setattr(
            _launch, "_check_memory", lambda signals: check(signals) or seen.append(signals)
        )
        return pf(y, inputs, seed=1, history=True), seen[0][_memory.ARRIVALS]


def clock(times):
    """A C function like `timespec_get`, which tells these times in nanoseconds."""

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_int64), ctypes.c_int)
    def read(place, base):
        place[0], place[1] = divmod(times(), 10**9)
        return base

    return read


@over({"multinomial": torchsr.MultinomialResampler(1.0), "sr": SR(2), "auto": SR("auto", max_k=5)})
def test_a_leader_that_goes_alone_and_calls_the_team_back_changes_no_result(resampler, monkeypatch):
    model, y, inputs = linear_problem()
    pf, y, inputs = (
        compiled(model, 9001, resampler),
        repeated(y.repeat(3, 1), 2),
        inputs.repeat(3, 1),
    )
    alone, none = meetings(pf, y, inputs, monkeypatch)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)

    def run(advance, times):
        read = clock(times)
        monkeypatch.setattr(_team, "_ADVANCE", advance)
        monkeypatch.setattr(
            _launch, "_clock_address", lambda: ctypes.cast(read, ctypes.c_void_p).value
        )
        result, count = meetings(pf, y, inputs, monkeypatch)
        assert_same(result, alone)
        assert torch.equal(result.history.ancestors, alone.history.ancestors)
        assert torch.equal(result.history.particles, alone.history.particles)
        return count

    # While time stands still, the account stays as it was opened.
    together, apart = run(0, lambda: 1), run(-1, lambda: 1)
    assert none == 0 < apart < together / 5
    # If each step takes 10 ms, the first three pay off a debt of 3 ms.
    opened = []
    monkeypatch.setattr(
        _launch, "open_account", lambda s: opened.append(s) or _team.open_account(s)
    )
    assert apart < run(-3 * 10**6, lambda: 10**7 * (1 + opened[0][_memory.STEPS_DONE])) < together
    # A clock that jumps to and fro.
    generator = random.Random(0)
    run(0, lambda: generator.randrange(10**9))


def test_the_leader_works_alone_for_ten_times_what_the_team_wasted():
    now = [10**9]
    read, signals = clock(lambda: now[0]), _memory.Signals()
    kinds = numba.types.CPointer(numba.int64), numba.int64
    pays = numba.cfunc(numba.int64(*kinds))(lambda at, clock: _team._team_pays(at, 2, clock)).ctypes

    def after(milliseconds, waited=0):
        now[0] += milliseconds * 10**6
        signals[_team._CREDIT] -= 2 * waited * 10**6
        signals[_team._TOGETHER] = pays(signals, ctypes.cast(read, ctypes.c_void_p).value)
        return signals[_team._TOGETHER]

    _team.open_account(signals)
    # Of 1 ms in advance and 3 ms saved, a step that is all waiting leaves a debt of 2 ms.
    assert [after(0), after(5, waited=1), after(6, waited=6)] == [1, 1, 0]
    assert [after(19), after(1)] == [0, 1]


@pytest.mark.parametrize("allowed", [0, 1])
@pytest.mark.parametrize(("size", "batch"), [(20_000, 1), (500, 40)])
def test_it_makes_do_with_the_threads_that_it_can_start(allowed, size, batch, monkeypatch):
    scale = torch.ones(1, requires_grad=True)
    model = variant(transition=lambda x, step: torch.distributions.Normal(x.erf().sin(), scale))
    pf, start, budget = compiled(model, size), _thread.start_new_thread, itertools.count()

    def run():
        result = pf(torch.ones(batch, 30, 1), seed=0)
        return result, torch.autograd.grad(result.log_likelihood.sum(), scale)[0]

    def refuse(*_):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: 4)
        patch.setattr(threading.Thread, "start", refuse)
        patch.setattr(
            _thread,
            "start_new_thread",
            lambda *a: (start if next(budget) < allowed else refuse)(*a),
        )
        result, gradient = run()
    assert next(budget) > allowed
    expected, expected_gradient = run()
    assert_same(result, expected)
    assert torch.equal(gradient, expected_gradient)
