"""Finds the plates whose elements are independent series.

A plate only says that its elements are independent given all earlier sites: `x.mean(-1)` may still
feed them all. So a trial run must show that no site of one element depends on another's draws.
"""

import itertools
import math
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core._weights import with_axes
from torchsr._scoring import _densities
from torchsr.pyro._functions._ownership import Ownership
from torchsr.pyro._functions._ownership_rules import NOBODY
from torchsr.pyro._functions._program import PARTICLES, Program
from torchsr.pyro._functions._series import Series
from torchsr.pyro._functions._survey import SIZE

Sites = dict[str, Any]


class _Joined(BaseException):
    """Ends a trial run, with the reason. No `except Exception` stops it."""


class _Plate(NamedTuple):
    """A vectorised plate. `dim` counts from a batch shape's right, and `axis` from its left."""

    dim: int
    axis: int
    size: int
    scale: float

    def holds(self, site: Any) -> bool:
        frame = _plates(site).get(self.dim)
        is_within = frame is not None and _scale(frame) == self.scale
        return is_within and site["value"].shape[self.axis] == self.size


def find_series(model: Program, guide: Program | None, sites: Sites, proposed: Sites) -> Series:
    """From the `sites` of the model's trial run, and those that its guide `proposed`."""
    everything = [*sites.values(), *proposed.values()]
    latent = [site for site in everything if not site["is_observed"]]
    plates = {dim: (frame, site) for site in latent for dim, frame in _plates(site).items()}
    sizes, scales, reasons = {}, {}, []
    for dim, (frame, member) in sorted(plates.items()):
        axis = 1 + model.max_plate_nesting + dim
        plate = _Plate(dim, axis, member["value"].shape[axis], _scale(frame))
        if plate.size == 1 and plate.scale == 1:
            continue
        outside = [site for site in latent if not plate.holds(site)]
        if outside:
            reason: str | None = (
                f"the latent site {outside[0]['name']!r} lies outside it. If that is a parameter, "
                "fix it with poutine.condition, or make it a pyro.param"
            )
        else:
            reason = _find_link(model, guide, sites, proposed, plate)
        if reason is None:
            sizes[axis], scales[dim] = plate.size, plate.scale
        else:
            reasons.append(
                f"The elements of plate {frame.name!r} share their weights, since {reason}."
            )
    series = Series(sizes, math.prod(scales.values()), " ".join(reasons))
    # Before the first draw a site is the same for all particles, and a subsample does no harm.
    for site in itertools.dropwhile(lambda site: site["is_observed"], everything):
        _check_subsampling(site, scales, series.why_joined)
    return series


def _find_link(
    model: Program, guide: Program | None, sites: Sites, proposed: Sites, plate: _Plate
) -> str | None:
    """What may join the plate's elements, in words; None if nothing can."""
    for program, known in ((guide, proposed), (model, sites)):
        if program is None:
            continue
        ownership = Ownership()
        handler = _Following(ownership, plate, known, proposed, is_guide=known is proposed)
        try:
            with ownership.following():
                program.run(SIZE, {}, handler=handler)
        except _Joined as link:
            return str(link)
        except Exception as error:
            # Joined series are always right, and a fault of the program's own will come up again.
            return f"SMC could not follow the {program.role}'s draws ({error!r})"
    return None


class _Following(Messenger):
    """Repeats a trial run, and raises `_Joined` at a site that depends on another's draws."""

    def __init__(
        self, ownership: Ownership, plate: _Plate, known: Sites, proposed: Sites, is_guide: bool
    ) -> None:
        super().__init__()
        self._ownership, self._plate = ownership, plate
        self._known, self._proposed, self._is_guide = known, proposed, is_guide

    def _pyro_sample(self, site: Any) -> None:
        if not (self._is_guide or site["is_observed"]) and site["name"] in self._proposed:
            site["value"] = self._owned_value(site)

    def _pyro_post_sample(self, site: Any) -> None:
        if site["name"] not in self._known:
            return
        if site["is_observed"] or site["name"] in self._proposed:
            self._check(site, self._log_weight(site), self._plate.dim)
        if not site["is_observed"]:
            self._check(site, site["value"], self._plate.axis)
            site["value"] = self._owned_value(site)

    def _owned_value(self, site: Any) -> Tensor:
        """The site's value in the first trial run, with each element given to its series."""
        value = self._known[site["name"]]["value"].detach().clone()
        self._ownership.assign(value, self._numbers(value, self._plate.axis))
        return value

    def _numbers(self, like: Tensor, axis: int) -> Tensor:
        numbers = torch.arange(self._plate.size, dtype=torch.int32, device=like.device)
        return with_axes(numbers, like.dim() - 1 - axis % like.dim())

    def _log_weight(self, site: Any) -> Tensor:
        """It depends on all that the site's weight does. Its value plays no part."""
        law, value = site["fn"], torch.as_tensor(site["value"])
        if self._is_guide or not isinstance(law, Distribution):
            log_p = law.log_prob(value, *site["args"], **site["kwargs"])
        else:
            log_p = _densities.log_prob(law, value, value.isnan() if value.isnan().any() else None)
        return log_p * site["scale"] * (1 if site["mask"] is None else site["mask"])

    def _check(self, site: Any, tensor: Tensor, axis: int) -> None:
        """Each element may depend only on the series that is its place along `axis`."""
        ownership, plate, name = self._ownership, self._plate, site["name"]
        if ownership.escape:
            raise _Joined(
                f"a drawn value leaves torch before site {name!r} (by `{ownership.escape}`), "
                "and may then reach any of them"
            )
        owners = ownership.owners(tensor)
        strays = owners != NOBODY
        in_the_plate = _scale(_plates(site).get(plate.dim)) == plate.scale
        if in_the_plate and tensor.dim() >= -axis and tensor.shape[axis] == plate.size:
            strays = strays & (owners != self._numbers(tensor, axis))
        if strays.any():
            unknown = ownership.unknown
            doubt = f", or on `{unknown}`, which SMC cannot follow" if unknown else ""
            raise _Joined(f"site {name!r} depends on several of them{doubt}")


def _plates(site: Any) -> dict[int, Any]:
    """The frames of the site's vectorised plates, by their `dim`."""
    frames = site["cond_indep_stack"]
    return {frame.dim: frame for frame in frames if frame.vectorized and frame.name != PARTICLES}


def _scale(frame: Any) -> float:
    """What a plate multiplies log-densities by, to make up for a subsample."""
    return 1.0 if frame is None else float(frame.full_size or frame.size) / float(frame.size)


def _check_subsampling(site: Any, series_scales: dict[int, float], why_joined: str) -> None:
    """Refuse a subsample that would raise the weights to a power, which no N can make up for."""
    power, culprit = torch.as_tensor(site["scale"]).max().item(), None
    for frame in site["cond_indep_stack"]:
        if _scale(frame) == series_scales.get(frame.dim):
            power /= _scale(frame)
        elif _scale(frame) != 1:
            culprit = frame
    # With poutine.scale, the program may have taken the power back.
    if culprit is not None and power > 1 + 1e-6:
        raise ValueError(
            f"Plate {culprit.name!r} is subsampled, which would bias SMC's likelihood and gradient "
            f"at site {site['name']!r}. Use all of its elements. Only a vectorised plate of "
            f"independent series, which holds every latent site, can be subsampled."
            + (why_joined and f" {why_joined}")
        )
