"""Standard errors and intervals on the constrained scale, and the warnings that a fit gives."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsr._fitting._coordinates import Coordinates
from torchsr._fitting._curvature import Curvature
from torchsr._fitting._estimates import Estimate
from torchsr._fitting._starts import Start, ranked

_Z = 1.959964
_Z_GRID = [_Z * step / 4 for step in range(-4, 5)]
_GO_ON = "Go on with torchsr.fit(..., resume=fit)."
# An entry is in doubt if unsound axes give it over this share of its variance.
_DOUBTFUL = 0.3


class Errors(NamedTuple):
    """For each of the `Coordinates`' labels, `[Q]`. The bounds are those of a 95% interval."""

    errors: Tensor
    low: Tensor
    high: Tensor
    is_flat: Tensor
    is_noisy: Tensor


def errors(coordinates: Coordinates, point: Tensor, curvature: Curvature | None) -> Errors:
    """Standard errors by the delta method, and intervals that stay within each constraint.

    An entry's interval is its range along the line, in the unconstrained coordinates, on which it
    changes most for a given fall in the likelihood.
    """
    entries = coordinates.entries(point)
    if curvature is None:
        unknown = torch.full_like(entries, math.nan)
        return Errors(unknown, unknown, unknown, unknown > 0, unknown > 0)
    jacobian = coordinates.jacobian(point)
    variances, flat, noisy = ((jacobian @ moves).square().sum(1) for moves in curvature)
    # The likelihood does not depend on these. A fixed entry, such as a triangle's 0, has no error.
    is_idle = jacobian.any(1) & (variances == 0)
    found = variances.sqrt().masked_fill(is_idle, math.inf)
    low, high = entries - _Z * found, entries + _Z * found
    moves = normalize(jacobian @ curvature.axes, eps=1e-300) @ curvature.axes.T
    for entry, move in enumerate(moves):
        # Not the two ends alone: a variance, for one, need not move one way along the line.
        along = torch.stack([coordinates.entries(point + z * move)[entry] for z in _Z_GRID])
        along = along[~along.isnan()]
        if len(along) and along.min() < along.max():
            low[entry], high[entry] = along.aminmax()
    is_flat, is_noisy = flat > _DOUBTFUL * variances, noisy > _DOUBTFUL * variances
    return Errors(found, low, high, is_flat | is_idle, is_noisy & ~is_flat)


def about_errors(labels: list[str], found: Errors) -> list[str]:
    causes = {
        "the likelihood has a ridge there, or is flat, as it is where a parameter is at its bound "
        "or changes nothing. Use fit.profile": found.is_flat,
        "the filter's noise hides the likelihood's curvature. Use more particles, or "
        "fit.profile": found.is_noisy,
    }
    return [
        f"The standard errors of {', '.join(itertools.compress(labels, mask))} are unreliable: "
        f"{cause}."
        for cause, mask in causes.items()
        if mask.any()
    ]


def about_starts(starts: list[Start], size: int) -> list[str]:
    """Warn if one start is far above the rest. Call this before the best is refined further."""
    best, *others = ranked([start for start in starts if start.was_run] or starts[:1])
    if others and best.estimate.is_clearly_above(others[0].estimate, 2 + min(size, 40) / 4):
        gap = best.estimate.value - others[0].estimate.value
        behind = f"the next is {gap:.1f} nats lower"
        behind = "all others collapsed" if others[0].estimate.has_collapsed else behind
        return [
            f"The starts disagree: only one reached the best maximum, and {behind}. There may be a "
            "higher one. Try more starts."
        ]
    return []


def about_twins(starts: list[Start], curvature: Curvature | None) -> list[str]:
    """Warn of another maximum that is about as high as the best, but far from it."""
    best, *others = ranked(starts)
    if curvature is None or curvature.num_unsound:
        return []
    whiten = torch.linalg.pinv(curvature.axes)
    if len(whiten) < len(best.point):  # Two points may then stand for the same values.
        return []
    for other in others:
        expected_fall = (whiten @ (other.point - best.point)).square().sum() / 2
        if other.estimate.value > best.estimate.value - 1 and expected_fall > 20 + 2 * len(whiten):
            return [
                f"The starts disagree: start {other.number} found a maximum about as high at quite "
                "other values. The standard errors describe only the one that is reported."
            ]
    return []


def about_the_search(
    obstacle: str | None, is_small: bool, is_settled: bool, was_cut: str | None
) -> list[str]:
    doubts = []
    if obstacle and is_small:
        doubts.append(
            "The model cannot take a value of its parameters for each particle, because "
            f"{obstacle}. So the fit went without iterated filtering, and may need a better start."
        )
    if was_cut:
        doubts.append(f"The search {was_cut}, and may still be climbing. {_GO_ON}")
    elif not is_settled:
        doubts.append(f"The search was still climbing when it ended. {_GO_ON}")
    return doubts


def about_a_profile(
    name: str, fitted: Estimate, top: Estimate, at_ends: list[Estimate], was_cut: bool
) -> list[str]:
    """`at_ends` are the first points beyond its interval."""
    doubts = []
    if top.is_clearly_above(fitted, 1):
        doubts.append(
            f"The profile of {name} rises {top.value - fitted.value:.1f} nats above the fit, which "
            f"was not at the maximum. {_GO_ON}"
        )
    # The log of a noisy estimate is too low, by about half its variance.
    if any(end.noise > 2 for end in at_ends):
        doubts.append(
            f"The filter is very noisy at an end of the interval for {name}, which may thus be too "
            "narrow. Use more particles."
        )
    if was_cut:
        doubts.append(f"The profile of {name} ran out of time, and its interval may be wrong.")
    return doubts
