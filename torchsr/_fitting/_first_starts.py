"""Chooses the points from which a fit begins."""

import hashlib
from collections.abc import Mapping
from typing import Any

import torch

from torchsr._core import _checks
from torchsr._fitting._coordinates import Coordinates
from torchsr._fitting._likelihood import Data
from torchsr._fitting._ranks import Ranks
from torchsr._fitting._results import Fit
from torchsr._fitting._starts import Start


def first_starts(
    coordinates: Coordinates,
    box: Mapping[str, Any] | None,
    count: int | None,
    earlier: Fit | None,
    is_exact: bool,
    generator: torch.Generator,
) -> list[Start]:
    """The model's own values or an earlier fit's points, and then those from the box."""
    if box is not None:
        _checks.instance("search", box, Mapping)
    found = [Start(0, coordinates.now())]
    if earlier is not None:
        _checks.instance("resume", earlier, Fit)
        if earlier._layout != coordinates.layout:
            raise ValueError(
                f"resume is a fit of {dict(earlier._layout)}, but this model trains "
                f"{dict(coordinates.layout)}."
            )
        saved = zip(earlier._points.cpu().double(), earlier._traces.cpu().double(), strict=True)
        found = [
            Start(number, point, list(trace[~trace.isnan().all(1)]))
            for number, (point, trace) in enumerate(saved)
        ]
    if count is not None:
        more = _checks.integer("starts", count, minimum=1) - len(found)
    elif box:
        more = 5 if is_exact or not coordinates.is_small else 15
    else:
        # Iterated filtering is random, so copies of one start explore different paths.
        more = 0 if earlier or is_exact or not coordinates.is_small else 3
    points = coordinates.drawn(box or {}, max(more, 0), generator)
    return found + [Start(len(found) + place, point) for place, point in enumerate(points)]


def agreed(ranks: Ranks, starts: list[Start], data: Data, coordinates: Coordinates) -> list[Start]:
    """The first rank's starts, if all ranks have the same problem."""
    if ranks.size == 1:
        return starts
    tensors = [each.numpy(force=True) for each in data if each is not None]
    digest = hashlib.sha256(b"".join(each.tobytes() for each in tensors)).digest()
    offers = ranks.each(lambda: ((digest, coordinates.layout), starts))
    if len({problem for problem, _ in offers}) > 1:
        raise ValueError(
            "The ranks have different data or parameters, so they cannot share one fit. For a fit "
            "on each, pass distributed=False."
        )
    return offers[0][1]
