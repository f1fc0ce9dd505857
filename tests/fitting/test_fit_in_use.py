"""Budgets, interrupts, saving, logs, ranks and mistakes."""

import io
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from fit_problems import Decay, exactly, fitted, kalman
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from torchsr.tensorboard import TensorBoardLogger

_, Y = Decay().simulate(40, seed=0)
POOR = -0.5, 5.0


@pytest.fixture(scope="module")
def top():
    return exactly(Decay(), Y).log_likelihood.item()


class Stopping:
    """Stands in for a logger, and raises at its `count`th point."""

    def __init__(self, count, error):
        self.count, self.error = count, error

    def _log_start(self, *point):
        self.count -= 1
        if self.count == 0:
            raise self.error

    def flush(self):
        pass


def test_a_seed_repeats_the_fit_and_leaves_torch_alone():
    before, model = torch.get_rng_state(), Decay(*POOR)
    first = fitted(model, Y, 200, starts=2)
    with torch.no_grad():
        second = fitted(Decay(*POOR), Y, 200, starts=2)
    assert str(first) == str(second) and torch.equal(before, torch.get_rng_state())
    assert model.raw_noise.grad is None


def test_the_table_the_logs_and_the_plots(tmp_path, capsys):
    with TensorBoardLogger(tmp_path) as logger:
        fit = fitted(Decay(*POOR), Y, 200, starts=2, logger=logger, progress=True)
    assert "Searching from 2 starts" in capsys.readouterr().err
    (row,) = (line.split() for line in str(fit).splitlines() if line.startswith("slope"))
    estimate, error, low, high = map(float, row[1:])
    assert estimate == pytest.approx(fit.estimates["slope"].item(), rel=1e-4)
    assert error == pytest.approx(fit.standard_errors["slope"].item(), rel=1e-4)
    assert -1 < low < estimate < high < 1
    for start in (0, 1):
        events = EventAccumulator(str(tmp_path / f"fit start {start:02}")).Reload()
        assert {"fit/log_likelihood", "fit/ess"} < set(events.Tags()["scalars"])
        logged = [event.value for event in events.Scalars("fit/parameters/noise")]
        drawn = torchsr.plot.traces(fit, "noise", ax=plt.figure().gca()).lines[start].get_ydata()
        assert len(logged) >= 100 and logged == pytest.approx(drawn[: len(logged)])
    profile = fit.profile("slope", num_points=7, progress=False)
    curve, _, cutoff = torchsr.plot.profile(profile, ax=plt.figure().gca()).lines
    inside = curve.get_xdata()[curve.get_ydata() >= cutoff.get_ydata()[0]]
    assert inside[0] == pytest.approx(profile.interval[0], abs=0.01)
    plt.close("all")


def test_a_budget_is_shared_among_the_stages(monkeypatch, top):
    now = [0.0]

    def run(pf, task, run=torchsr._fitting._runners.Runner._watched_run):
        now[0] += 1  # Each call of a filter takes a second.
        return run(pf, task)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(torchsr._fitting._runners.Runner, "_watched_run", run)
    with pytest.warns(UserWarning) as caught:
        fitted(model := Decay(*POOR), Y, max_time=250)
    assert "ran out of time" in str(caught[0].message)
    assert 150 < now[0] <= 250 and kalman(model, Y) > top - 1


@pytest.mark.parametrize("how", [fitted, exactly])
def test_an_interrupted_fit_keeps_its_gains_is_saved_and_goes_on(how, top):
    model, stop = Decay(*POOR), Stopping(100 if how is fitted else 4, KeyboardInterrupt)
    with pytest.warns(UserWarning, match="was interrupted"):
        fit = how(model, Y, logger=stop)
    assert kalman(model, Y) > kalman(Decay(*POOR), Y) + 20
    assert torch.equal(model.noise, fit.estimates["noise"])

    torch.save(fit, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert str(loaded) == str(fit)
    with pytest.raises(ValueError, match="resume=fit"):
        loaded.profile("noise")
    resumed = how(model := Decay(*POOR), Y, resume=loaded)
    assert kalman(model, Y) > top - 0.1
    torch.testing.assert_close(resumed._traces[0, :3], fit._traces[0, :3])


def test_a_stored_fit_and_profile_open():
    fit, profile = torch.load(Path(__file__).parents[1] / "stored" / "fit-3.pt", weights_only=True)
    assert "by 800 particles" in str(fit)
    assert profile.interval[0] < fit.estimates["slope"] < profile.interval[1]
    resumed = exactly(Decay(), Y, resume=fit)
    assert resumed.log_likelihood > fit.log_likelihood - 5 * fit.log_likelihood_error


def test_a_failed_fit_leaves_the_model_as_it_was():
    model = Decay(*POOR)
    before = model.raw_noise.clone()
    with pytest.raises(OSError, match="unplugged"):
        fitted(model, Y, logger=Stopping(300, OSError("unplugged")))
    assert torch.equal(model.raw_noise, before)


def test_two_ranks_share_the_starts(tmp_path, top):
    script = """
        import os, torch, torchsr
        from fit_problems import Decay, fitted
        from torchsr.tensorboard import TensorBoardLogger

        rank, model, y = os.environ["RANK"], Decay(-0.5, 5.0), torch.load("y.pt")
        with TensorBoardLogger(rank) as logger:
            fit = fitted(model, y, search={"noise": (0.3, 3)}, starts=5, seed=None, logger=logger)
        try:
            fitted(Decay(), y + int(rank))
        except ValueError as error:
            torch.save((fit, model.state_dict(), str(error)), f"{rank}.pt")
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    torch.save(Y, tmp_path / "y.pt")
    paths = [str(Path(__file__).parent), str(Path(torchsr.__file__).parents[1])]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    settings = {**os.environ, "PYTHONPATH": os.pathsep.join(paths), "GLOO_SOCKET_IFNAME": loopback}
    launch = (
        "torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 script.py"
    )
    subprocess.run([sys.executable, "-m", *launch.split()], cwd=tmp_path, env=settings, check=True)
    (first, state, message), (second, other, _) = (torch.load(tmp_path / f"{r}.pt") for r in "01")
    assert str(first) == str(second) and len(first.starts) == 5 and "different data" in message
    torch.testing.assert_close(state, other, rtol=0, atol=0)
    (model := Decay()).load_state_dict(state)
    assert kalman(model, Y) > top - 0.1
    runs = [sorted(path.name[-1] for path in (tmp_path / rank).glob("fit*")) for rank in "01"]
    assert runs == [["0", "2", "4"], ["1", "3"]]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: torchsr.fit(Decay(), Y), "takes a filter"),
        (lambda: fitted(Decay().requires_grad_(False), Y), "no trainable parameter"),
        (lambda: fitted(Decay(), [None, None]), "no observations"),
        (lambda: fitted(Decay(), torch.ones(5, 2)), "2 coordinates"),
        (lambda: fitted(Decay(), Y, search={"nose": (1, 2)}), "Unknown.*'slope', 'noise'"),
        (lambda: fitted(Decay(), Y, search={"noise": (2, 1)}), "the lower first"),
        (lambda: fitted(Decay(), Y, search={"noise": 2}), "must be a pair"),
        (lambda: fitted(Decay(), Y, search={"noise": (-5, 1)}), "outside `noise`'s values"),
        (lambda: fitted(Decay(), Y, search={"noise": ([1, 1], 2)}), "fit its shape"),
        (lambda: fitted(Decay(), Y, max_time=0), "max_time must be a positive"),
        (lambda: fitted(Decay(), Y, logger="runs"), "must be a TensorBoardLogger"),
        (lambda: fitted(Decay(noise=[1.0]), Y, resume=exactly(Decay(), Y)), "resume is a fit of"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
