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
AXIS_ADVICE = (
    "SMC runs all particles at once, along an axis to the left of the plates. Index and reduce "
    "from the right (x[..., 0], x.sum(-1)), use torch.where in place of `if`, declare every other "
    "axis with pyro.plate or .to_event(), and set max_plate_nesting to the plates' depth."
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
        except (ModelFault, _Misshapen):
            raise
        except (ValueError, RuntimeError, IndexError, TypeError, AssertionError) as error:
            if replay.busy or not self._runs_without_particles():
                raise
            raise _Misshapen(
                f"The {self.role} runs on one particle but not on many: it failed "
                f"{replay.place()}, with {type(error).__name__}: {error}\n{AXIS_ADVICE}"
            ) from error
        return replay.sites

    def _runs_without_particles(self) -> bool:
        try:
            with poutine.block(), poutine.trace(), _runtime.unvalidated, torch.no_grad():
                self.function(*self.args, **self.kwargs)
        except Exception:
            return False
        return True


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
                f"{nesting} more. {AXIS_ADVICE}"
            )
