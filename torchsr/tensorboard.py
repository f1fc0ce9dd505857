"""Logs filters and their training to TensorBoard."""

import contextlib
import importlib.util
import itertools
import os
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torchsr._core import _checks
from torchsr._monitoring import _curves, _folders
from torchsr._monitoring._coordinates import Choice
from torchsr._monitoring._health import Health
from torchsr.results import FilterResult, Forecast
from torchsr.twisted import TwistedResult

__all__ = ["TensorBoardLogger"]

_AVERAGED: tuple[str, ...] = ("ess", "distinct", "draws", "log_likelihood")
_HEADLINE = "rmse", "ess", "distinct", "draws"
_MAX_PANELS = 4
# Of one of a chain's sites.
_MAX_ENTRIES = 32
# Often enough to watch a run live.
_FLUSH_SECONDS = 5


class TensorBoardLogger:
    """Writes each time step's ESS, RMSE and likelihood. Use it as a context manager.

    TensorBoard overlays only curves with one tag in different runs. So each filter's main
    curves also go to a subfolder named after it, under the tags `(all)/...`.

    Steps past the end that `lengths` gave a series do not count.

    Wrong arguments raise. Whatever fails in the writing, as on a full disk, only warns.

    Args:
        log_dir_or_writer: a folder, or a `SummaryWriter`, which is then left open.
    """

    def __init__(self, log_dir_or_writer: str | os.PathLike[str] | SummaryWriter) -> None:
        self._writer: Any = log_dir_or_writer
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        if isinstance(log_dir_or_writer, str | os.PathLike):
            self._writer = SummaryWriter(os.fspath(log_dir_or_writer), flush_secs=_FLUSH_SECONDS)
        elif not hasattr(log_dir_or_writer, "add_scalar"):
            raise TypeError(f"Expected a folder or a SummaryWriter, not {log_dir_or_writer!r}.")
        self._overlays: dict[str, SummaryWriter] = {}
        self._failed: set[str] = set()

    def log(
        self,
        result: Any,
        truth: Any = None,
        name: str = "filter",
        *,
        coordinates: Choice | None = None,
        angles: Choice | None = None,
        figure: bool = True,
    ) -> None:
        """Write `<name>/ess`, `ess_worst`, `distinct`, `draws`, `log_likelihood` and `rmse`.

        Args:
            result: a `FilterResult`, a `FilterState`, or a `torchsr.pyro.SMCFilter` or `SMC`. Or a
                `TwistedResult`, which has no likelihood for each step.
            truth: the true states, with exactly the shape of `result.mean`; NaN where unknown.
                For a named state or an `SMCFilter`, a dict with some of the state's keys.
            name: the tags' prefix.
            coordinates: those that count towards the RMSE, by number or by name; by default, all
                that `truth` has.
            angles: those whose errors wrap at ±π; by default, those that move by `AngleNormal`.
            figure: also draw a whole run's first series, if matplotlib is installed.
        """
        _checks.instance("name", name, str)
        extras = {}
        if isinstance(result, FilterResult) and result.history is not None:
            log_weights = result.history.log_weights.detach()
            extras["weights"] = log_weights.reshape(len(log_weights), -1, log_weights.shape[-1])[
                :, 0
            ]
        curves = _curves.read(result, truth, extras)
        lines = _lines(curves, coordinates, angles)
        drawn = figure and isinstance(result, FilterResult | TwistedResult)
        panels = curves.chosen(coordinates)[:_MAX_PANELS] if drawn else []
        with self._attempt("the curves"):
            _write(self._writer, name, lines)
        with self._attempt("the comparison"):
            # The bracket sorts before any letter, which puts the comparison on top of the page.
            _write(self._overlay(name), "(all)", _only(lines, *_HEADLINE, "log_likelihood"))
        if extras:
            with self._attempt("the weights"):
                _write_weights(self._writer, name, curves)
        if panels and importlib.util.find_spec("matplotlib"):
            with self._attempt("the figure"):
                from torchsr._monitoring._drawing import image

                pixels = image(curves, panels, name)
                self._writer.add_image(f"{name}/track", pixels, curves.steps[-1], dataformats="HWC")

    def log_training(
        self,
        iteration: int,
        loss: Tensor | float,
        result: Any = None,
        truth: Any = None,
        module: nn.Module | None = None,
        name: str = "train",
        *,
        coordinates: Choice | None = None,
        angles: Choice | None = None,
        curves: bool = False,
    ) -> None:
        """Write `<name>/loss`, `gradient_norm`, `ess`, `distinct`, `draws` and `rmse`.

        Call it after `backward()`. The last four are averaged over time.

        Args:
            iteration: the step on TensorBoard's axis.
            loss: one number.
            result, truth, coordinates, angles: as in `log`. The last four tags need `result`, and
                `rmse` needs `truth` too.
            module: the norm is over the gradients of its parameters.
            name: the tags' prefix.
            curves: also write the last four by time step, to overlay those of other iterations.
        """
        _checks.integer("iteration", iteration)
        _checks.instance("name", name, str)
        loss = torch.as_tensor(loss)
        if loss.numel() != 1:
            raise ValueError(
                f"loss must be one number, not shape {list(loss.shape)}. Take its mean."
            )
        extras = {"loss": loss.detach().reshape(())}
        parameters = () if module is None else module.parameters()
        if norms := [p.grad.double().norm() for p in parameters if p.grad is not None]:
            extras["gradient_norm"] = torch.stack(norms).norm()
        lines = {}
        if result is None:
            values = _curves.fetch(extras)
        else:
            run = _curves.read(result, truth, extras)
            lines = _only(_lines(run, coordinates, angles), *_HEADLINE)
            values = run.extras | {tag: ys.mean() for tag, (_, ys) in lines.items() if len(ys)}
        with self._attempt("the curves"):
            _write(self._writer, name, {tag: ([iteration], [y]) for tag, y in values.items()})
        if curves and lines:
            run_name = f"{name} iteration {iteration:05}"
            with self._attempt("the comparison"), self._subfolder(run_name) as writer:
                _write(writer, f"{name} by time step", lines)

    def log_diagnostics(
        self,
        ahead: Forecast,
        y: Any,
        name: str = "filter",
        *,
        coordinate: int = 0,
        series: int = 0,
        iteration: int = 0,
    ) -> None:
        """Write `<name>/residuals`, and `torchsr.plot.diagnostics` as `<name>/diagnostics`.

        Args:
            ahead, y, coordinate, series: as for that figure, which needs matplotlib.
            name: the tags' prefix.
            iteration: the figure's step on TensorBoard's slider.
        """
        _checks.instance("name", name, str)
        _checks.integer("iteration", iteration)
        health = Health.of(ahead, y, coordinate, series)
        (steps,) = np.isfinite(health.residuals).nonzero()
        with self._attempt("the curves"):
            _write(self._writer, name, {"residuals": (steps, health.residuals[steps])})
        if importlib.util.find_spec("matplotlib"):
            with self._attempt("the figure"):
                from torchsr._monitoring._drawing import health_image

                pixels = health_image(health)
                self._writer.add_image(f"{name}/diagnostics", pixels, iteration, dataformats="HWC")

    def log_chain(
        self,
        kernel: Any,
        params: Any = None,
        stage: str = "",
        index: int = 0,
        *,
        name: str = "chain",
    ) -> None:
        """Write a `PMMH` chain's latest `<name>/log_density`, `acceptance` and `sites/...`.

        Pass it to Pyro as `MCMC(kernel, ..., hook_fn=logger.log_chain)`. Steps count through the
        warm-up, and on through a resumed chain. Each of several chains is a run of its own.

        Args:
            kernel, params, stage, index: what Pyro gives a hook.
            name: the tags' prefix.
        """
        _checks.instance("name", name, str)
        if not hasattr(kernel, "_progress"):
            raise TypeError(f"log_chain follows a torchsr.pyro.PMMH, not {type(kernel).__name__}.")
        step, sites, values = kernel._progress()
        for site, value in sites.items():
            entries = itertools.islice(np.ndenumerate(value.numpy(force=True)), _MAX_ENTRIES)
            values |= {f"sites/{site}{list(at) if at else ''}": entry for at, entry in entries}
        with self._attempt("the chain"):
            # Pyro numbers its chains in the stage, as in "Warmup [1]".
            chain = stage.partition("[")[2].rstrip("]")
            writer = self._overlay(f"{name} {chain}") if chain else self._writer
            _write(writer, name, {tag: ([step], [value]) for tag, value in values.items()})
            if chain:  # Its process may end without closing anything.
                writer.flush()

    def _log_start(self, start: int, iteration: int, values: dict[str, float]) -> None:
        """One point on the curves of one of a fit's starts, each of which is a run of its own."""
        with self._attempt("the fit"):
            lines = {tag: ([iteration], [y]) for tag, y in values.items() if np.isfinite(y)}
            _write(self._overlay(f"fit start {start:02}"), "fit", lines)

    def flush(self) -> None:
        """Write out what is pending."""
        for writer in (self._writer, *self._overlays.values()):
            with self._attempt("what was pending"):
                writer.flush()

    def close(self) -> None:
        """Flush everything, and close the writers that this logger opened."""
        self.flush()
        writers, self._overlays = list(self._overlays.values()), {}
        for writer in writers + [self._writer] * self._owns_writer:
            with self._attempt("what was pending"):
                writer.close()

    def __getstate__(self) -> dict[str, Any]:
        # A chain in another process gets a copy, which opens writers of its own.
        return {"folder": os.fspath(self._writer.get_logdir())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TensorBoardLogger.__init__(self, state["folder"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _overlay(self, name: str) -> SummaryWriter:
        if name not in self._overlays:
            self._overlays[name] = self._subfolder(name)
        return self._overlays[name]

    def _subfolder(self, name: str) -> SummaryWriter:
        folder = _folders.subfolder(os.fspath(self._writer.get_logdir()), name)
        return SummaryWriter(folder, flush_secs=_FLUSH_SECONDS)

    @contextlib.contextmanager
    def _attempt(self, what: str) -> Iterator[None]:
        """A log is worth less than the run that it describes, so a failure warns, once."""
        try:
            yield
        except Exception as error:
            if what not in self._failed:
                self._failed.add(what)
                warnings.warn(f"TensorBoardLogger could not write {what}: {error!r}", stacklevel=4)


_Lines = dict[str, tuple[Any, Any]]


def _lines(curves: _curves.Curves, coordinates: Choice | None, angles: Choice | None) -> _Lines:
    """The steps and the values for each tag."""
    lines = {tag: curves.across(tag) for tag in _AVERAGED if tag in curves.arrays}
    if "ess" in lines:
        lines["ess_worst"] = curves.across("ess", worst=True)
    if "truth" in curves.arrays:
        lines["rmse"] = curves.rmse(coordinates, angles)
    return lines


def _only(lines: _Lines, *tags: str) -> _Lines:
    return {tag: lines[tag] for tag in tags if tag in lines}


def _write(writer: Any, prefix: str, lines: _Lines) -> None:
    for tag, (steps, values) in lines.items():
        for step, value in zip(steps, values, strict=True):
            writer.add_scalar(f"{prefix}/{tag}", float(value), int(step))


def _write_weights(writer: Any, prefix: str, curves: _curves.Curves) -> None:
    real = curves.running[0]
    steps, rows = curves.steps[real] - curves.earlier[0], np.exp(curves.extras["weights"].T[real])
    for step, weights in zip(steps, rows, strict=True):
        if np.isfinite(weights).all():
            # From zero, since weights that are equal but for rounding leave no room for bins.
            edges = np.linspace(0, weights.max(), 33)
            writer.add_histogram(f"{prefix}/weights", weights, step, bins=edges)
