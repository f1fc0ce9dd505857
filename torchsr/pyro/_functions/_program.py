"""Runs a plain Pyro function on many particles at once, and repeats its earlier draws."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchsr._core import _runtime
from torchsr._core._errors import ModelFault
from torchsr.pyro._sites import draw_quickly, has_no_weight

PARTICLES = "_smc_particles"
_AXIS_ADVICE = (
    "SMC runs all particles at once, along an axis to the left of the plates. Index and reduce "
    "from the right (x[..., 0], x.sum(-1)), use torch.where in place of `if`, and declare every "
    "other axis with pyro.plate or .to_event()."
)
_TABLE_ADVICE = (
    "To index a drawn table, write Vindex(table)[..., z, :] (from pyro.ops.indexing), and declare "
    "the table's axes with .to_event(), not with a plate. Or fix its value with poutine.condition."
)


class _Finished(BaseException):
    """Leaves a function whose remaining sites are not needed. No `except Exception` stops it."""


class _Misshapen(ValueError):
    """A site lacks the particle axis, or has it in the wrong place."""


@dataclass
class Program:
    """A model or a guide with its arguments.

    Attributes:
        role: which of the two.
        subsamples: the plates' indices, which all runs of the model and the guide share.
    """

    role: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    max_plate_nesting: int
    subsamples: dict[str, Tensor] = field(default_factory=dict)

    def run(
        self,
        count: int,
        past: Mapping[Any, Tensor | None],
        until: Collection[str] | None = None,
        handler: Messenger | None = None,
    ) -> dict[str, Any]:
        """Run on `count` particles, and return the sites that were met, in order.

        Args:
            past: the values `[count, ...]` of sites to repeat, with None for observed ones.
            until: stop once all of these sites have been met.
            handler: sees the sites that are not `past`.
        """
        replay = _Replay(self, count, past, until, handler)
        try:
            # Parameters stay visible, so that SVI finds them.
            with (
                contextlib.suppress(_Finished),
                poutine.block(expose_types=["param"]),
                _runtime.unvalidated,
            ):
                plate = pyro.plate(PARTICLES, count, dim=-1 - self.max_plate_nesting)
                with replay, plate:
                    self.function(*self.args, **self.kwargs)
        except ModelFault:
            raise
        except _Misshapen as error:
            raise _Misshapen(f"{error} {self.advice()}") from None
        except (ValueError, RuntimeError, IndexError, TypeError, AssertionError) as error:
            if replay.busy or self.run_plainly() is None:
                raise
            raise _Misshapen(
                f"The {self.role} runs on one particle but not on many: it failed "
                f"{replay.place()}. {self.advice()} The error was "
                f"{type(error).__name__}: {error}"
            ) from error
        return replay.sites

    def run_plainly(self) -> list[Any] | None:
        """The sites of a run with no axis of particles, or None if that fails too."""
        try:
            with poutine.block(), poutine.trace() as run, _runtime.unvalidated, torch.no_grad():
                self.function(*self.args, **self.kwargs)
        except Exception:
            return None
        sites = [site for site in run.trace.nodes.values() if site["type"] == "sample"]
        return [site for site in sites if not has_no_weight(site)]

    def advice(self) -> str:
        """The likely fix for a function that cannot take the particles' axis."""
        plain_sites = self.run_plainly() or []
        deepest = max(plain_sites, key=_batch_axes, default=None)
        if deepest is not None and (needed := _batch_axes(deepest)) > self.max_plate_nesting:
            return (
                f"Pass max_plate_nesting={needed}, for the batch axes of site {deepest['name']!r}. "
                f"It is now {self.max_plate_nesting}."
            )
        latent = [site["value"] for site in plain_sites if not site["is_observed"]]
        has_table = any(getattr(value, "ndim", 0) for value in latent)
        return f"{_TABLE_ADVICE} {_AXIS_ADVICE}" if has_table else _AXIS_ADVICE


def _batch_axes(site: Any) -> int:
    """How many axes a site of a plain run needs for its plates, declared or not."""
    law = site["fn"]
    of_value = torch.as_tensor(site["value"]).dim() - len(getattr(law, "event_shape", ()))
    of_plates = [-frame.dim for frame in site["cond_indep_stack"] if frame.vectorized]
    return max(of_value, len(getattr(law, "batch_shape", ())), *of_plates)


class _Replay(Messenger):
    """Gives past sites their values, unscored, and hands the others to a handler."""

    def __init__(
        self,
        program: Program,
        count: int,
        past: Mapping[Any, Tensor | None],
        until: Collection[str] | None,
        handler: Messenger | None,
    ) -> None:
        super().__init__()
        self._program, self._count, self._past, self._handler = program, count, past, handler
        self._awaited = None if until is None else set(until)
        self.sites: dict[str, Any] = {}
        self.busy = False

    def place(self) -> str:
        """Where the function has got to, in words."""
        if not self.sites:
            return "before or at its first site"
        latent = [name for name, site in self.sites.items() if not site["is_observed"]]
        last = next(reversed(self.sites))
        return f"after site {last!r}" + (
            f" (the last draw was {latent[-1]!r})" if latent and latent[-1] != last else ""
        )

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if site_is_subsample(site):
            if site["value"] is None:
                site["value"] = self._program.subsamples.get(name)
            return
        if has_no_weight(site):
            return
        if name in self.sites:
            raise ModelFault(f"The {self._program.role} has two sample sites named {name!r}.")
        if name in self._past:
            if not site["is_observed"]:
                site["value"], site["done"] = self._past[name], True
            return
        if len(batch := getattr(site["fn"], "batch_shape", ())) > self._program.max_plate_nesting:
            self._check_axes(site, batch)
        self.busy = True
        if self._handler is None:
            draw_quickly(site)
        else:
            self._handler._process_message(site)
        self.busy = False

    def _pyro_post_sample(self, site: Any) -> None:
        name = site["name"]
        if site_is_subsample(site):
            if (site["fn"].subsample_size or site["fn"].size) < site["fn"].size:
                self._program.subsamples[name] = site["value"]
            return
        if has_no_weight(site):
            return
        if name not in self._past:
            self._check_value(site)
            self.busy = True
            if self._handler is not None:
                self._handler._postprocess_message(site)
            self.busy = False
        self.sites[name] = dict(site)
        if not site["is_observed"]:
            # The function may change its value in place, as in `x += drift`.
            site["value"] = site["value"].clone()
        if self._awaited is not None:
            self._awaited.discard(name)
            if not self._awaited:
                raise _Finished

    def _check_value(self, site: Any) -> None:
        shape = torch.as_tensor(site["value"]).shape
        batch = shape[: max(len(shape) - getattr(site["fn"], "event_dim", 0), 0)]
        shared = len(batch) <= self._program.max_plate_nesting or batch[0] == 1
        if not (site["is_observed"] and shared):
            self._check_axes(site, batch)

    def _check_axes(self, site: Any, batch: tuple[int, ...]) -> None:
        nesting = self._program.max_plate_nesting
        if len(batch) != nesting + 1 or batch[0] != self._count:
            raise _Misshapen(
                f"Site {site['name']!r} of the {self._program.role} has batch shape {list(batch)}, "
                f"but needs an axis of {self._count} particles and then max_plate_nesting = "
                f"{nesting} more."
            )
