"""A trial run on a few particles, which divides a plain Pyro function into steps.

It also makes sure that the function can be replayed: each site must depend on nothing but the
earlier sites of its own particle.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from pyro.distributions import Delta
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution, Transform

from torchsr._scoring import _supports
from torchsr.pyro._functions._program import Program

# Two sizes, so that no axis of the model's own can pass for the particles' in both runs.
SIZE, _ROWS = 7, [5, 2, 3]
_AUTOGUIDE_ADVICE = (
    "Build an autoguide from the model as SMC runs it, after any poutine.condition, and from "
    "poutine.block(model, hide=[...]) to leave sites out."
)


class Stage(NamedTuple):
    """The names of one step's sites.

    Attributes:
        sites: the model's, in order: some latent ones, and then a run of observed ones.
        guided: those of them that the guide proposes.
        auxiliary: the guide's own sites, which hold the density of its `Delta` sites.
    """

    sites: list[str]
    guided: list[str]
    auxiliary: list[str]


def trial(model: Program, guide: Program | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's sites and the guide's, from a run on `SIZE` particles."""
    if guide is not None and isinstance(guide.function, GuideMessenger):
        guide.run_plainly()  # Or it would shape its parameters after the trial's particles.
    proposed = {} if guide is None else guide.run(SIZE, {})
    sites = model.run(SIZE, {}, handler=_Borrowing(proposed))
    _check_repeatable(model, sites)
    # A guide that runs the model, as AutoNormalMessenger does, meets the observed sites too.
    observed = {name for name, site in sites.items() if site["is_observed"]}
    shared = {name for name in observed & proposed.keys() if proposed[name]["is_observed"]}
    return sites, {name: site for name, site in proposed.items() if name not in shared}


def stages(sites: dict[str, Any], proposed: dict[str, Any]) -> list[Stage]:
    """The steps of a `trial`."""
    found, weighed = [Stage([], [], [])], False
    for name, site in sites.items():
        if weighed and not site["is_observed"]:
            found.append(Stage([], [], []))
            weighed = False
        found[-1].sites.append(name)
        weighed |= site["is_observed"] and not _is_switched_off(site)
    if len(found) > 1 and not weighed:
        # Draws after the last observation need no step of their own.
        trailing = found.pop()
        found[-1].sites.extend(trailing.sites)
    latent = {
        name: stage for stage in found for name in stage.sites if not sites[name]["is_observed"]
    }
    for name in sites:
        if name not in proposed and f"{name}_unconstrained" in proposed:
            # Its density would pass for a part of the next site's.
            raise ValueError(f"The guide hides {name!r}, but still draws it. {_AUTOGUIDE_ADVICE}")
    _share_out(proposed, latent)
    return found


def _is_switched_off(site: Any) -> bool:
    """Whether this only looks observed, as the sites that `poutine.reparam` leaves behind do."""
    law = site["fn"]
    return isinstance(getattr(law, "base_dist", None), Delta) and getattr(law, "_mask", 1) is False


def _share_out(proposed: dict[str, Any], latent: dict[str, Stage]) -> None:
    """Give each of the guide's sites to the step that needs it."""
    sources: list[str] = []
    owner: Stage | None = None
    for is_auxiliary, run in itertools.groupby(proposed.values(), _is_auxiliary):
        if is_auxiliary:
            sources, owner = [site["name"] for site in run], None
            continue
        for site in run:
            name = site["name"]
            if site["is_observed"]:
                raise ValueError(
                    f"The guide observes {name!r}, but a guide can only draw. To fix a site's "
                    "value, use poutine.condition on the model, and leave it out of the guide."
                )
            if name not in latent:
                raise ValueError(
                    f"The guide has a site {name!r}, which is no latent site of the model. Remove "
                    f"it. {_AUTOGUIDE_ADVICE}"
                )
            latent[name].guided.append(name)
            if not (sources and isinstance(site["fn"], Delta)):
                continue
            if owner is None:
                owner = latent[name]
                owner.auxiliary.extend(sources)
            elif owner is not latent[name]:
                raise ValueError(
                    f"The guide draws {name!r} jointly with an earlier step's sites, in "
                    f"{sources[-1]!r}, so it has no density for either step alone. Use a guide "
                    "that draws site by site, such as AutoNormal."
                )


def _is_auxiliary(site: Any) -> bool:
    return bool(site["infer"].get("is_auxiliary")) and not site["is_observed"]


class _Borrowing(Messenger):
    """Takes the guide's values where the model allows them, since a vague prior may overflow."""

    def __init__(self, proposed: dict[str, Any]) -> None:
        super().__init__()
        self._proposed = proposed

    def _pyro_sample(self, site: Any) -> None:
        proposed = self._proposed.get(site["name"])
        if site["is_observed"] or proposed is None or proposed["is_observed"]:
            return
        law, value = site["fn"], proposed["value"]
        if value.shape != law.shape():
            raise ValueError(
                f"Site {site['name']!r} has shape {list(law.shape()[1:])} in the model and "
                f"{list(value.shape[1:])} in the guide, after the particles' axis."
            )
        if _supports.says_nothing(law.support) or law.support.check(value).all():
            site["value"] = value


def _check_repeatable(model: Program, sites: dict[str, Any]) -> None:
    """Replay some of the particles by themselves, and compare every site's law."""
    latent = {name: site["value"][_ROWS] for name, site in sites.items() if not site["is_observed"]}
    again = model.run(len(_ROWS), latent)
    for name, other in itertools.zip_longest(sites, again):
        if name != other:
            raise changed_sites(name or other)
        first, second = (dict(_tensors(run[name])) for run in (sites, again))
        plates = [getattr(run[name]["fn"], "batch_shape", ())[1:] for run in (sites, again)]
        shared = first.keys() & second.keys()
        if plates[0] != plates[1] or not all(_agree(first[key], second[key]) for key in shared):
            raise ValueError(
                f"Site {name!r} changed when the model was replayed on some of its particles. "
                "Either it mixes particles, as x.sum() and x[0] do, or it depends on state from "
                "an earlier call, or on random numbers that do not come from pyro.sample (dropout "
                f"too). {model.advice()}"
            )


def changed_sites(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} comes and goes between runs. SMC replays the function, so every particle "
        "must meet the same sites in the same order: use poutine.mask or torch.where for a branch."
    )


def _tensors(site: Any) -> Iterator[tuple[str, Tensor]]:
    """All that a site's density depends on."""
    pending = [(key, site[key]) for key in ("fn", "value", "mask", "scale")]
    seen = set()
    for path, item in pending:
        if isinstance(item, Tensor):
            yield path, item.detach()
        elif isinstance(item, list):
            pending += [(f"{path}.{index}", part) for index, part in enumerate(item)]
        elif isinstance(item, Distribution | Transform) and id(item) not in seen:
            seen.add(id(item))
            pending += [(f"{path}.{key}", part) for key, part in vars(item).items()]


def _agree(many: Tensor, few: Tensor) -> bool:
    if many.shape != few.shape:
        axes = [axis for axis in range(few.dim()) if many.shape[axis : axis + 1] == (SIZE,)]
        axes = [axis for axis in axes if few.shape[axis] == len(_ROWS)]
        if len(axes) != 1:
            return False
        many = many[(slice(None),) * axes[0] + (_ROWS,)]
    if many.shape != few.shape or torch.equal(many, few):
        return many.shape == few.shape
    # Matrix products round differently at another size.
    many, few = many.double(), few.double()
    slack = 1e-6 + 1e-4 * many.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    return torch.allclose(many, few, rtol=0, atol=slack, equal_nan=True)
