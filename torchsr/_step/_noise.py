"""Gaussian laws seen as a mean plus a factor times standard noise, which may be singular."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LowRankMultivariateNormal

from torchsr._core import _runtime
from torchsr._scoring import _gaussian, _kinds
from torchsr._scoring._gaussian import TrustedNormal, apply, sum_features

_GAUSSIANS = "Normal", "MultivariateNormal", "LowRankMultivariateNormal", "TrustedNormal"


def is_plain_gaussian(law: Distribution) -> bool:
    """Whether the law is certain to be the Gaussian that its parameters define."""
    return _kinds.inherited(_gaussian.unwrap(law)) in _GAUSSIANS


def mean_and_factor(law: Any) -> tuple[Tensor, Tensor]:
    """`[..., D]` and `[..., D, D]`, of a plain Gaussian."""
    law = _gaussian.unwrap(law)
    if isinstance(law, LowRankMultivariateNormal):
        return law.loc, law.scale_tril
    return torch.atleast_1d(law.loc), _gaussian.scale_tril(law)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, with all its digits even where TF32 is allowed."""
    if _runtime.products_are_rounded(left):
        return (left.double() @ right.double()).float()
    return left @ right


def inverse(factor: Tensor) -> Tensor:
    """Of lower-triangular `[..., D, D]`, with D divisions where a plain solve makes D²."""
    scales = factor.diagonal(0, -2, -1).reciprocal()
    unit = factor * scales.unsqueeze(-1)
    return torch.linalg.solve_triangular(unit, scales.diag_embed(), upper=False, unitriangular=True)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """As `torch.block_diag`, for square blocks with batch axes that broadcast."""
    if len(blocks) == 1:
        return blocks[0]
    batch = torch.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    rows, before, total = [], 0, sum(block.shape[-1] for block in blocks)
    for block in blocks:
        after = total - before - block.shape[-1]
        rows.append(nn.functional.pad(block, (before, after)).expand(*batch, -1, -1))
        before += block.shape[-1]
    return torch.cat(rows, -2)


class Steered(TrustedNormal):
    """A Gaussian `prior` whose standard noise is drawn from N(shift, root rootᵀ) instead.

    The ratio of the two laws is that of their noises, so it exists even where neither has a
    density. `mean` and `factor` are the prior's, and `root` is lower-triangular.
    """

    def __init__(
        self, prior: Distribution, mean: Tensor, factor: Tensor, shift: Tensor, root: Tensor
    ) -> None:
        super().__init__(mean + apply(factor, shift), product(factor, root))
        self.prior, self._shift, self._root = prior, shift, root

    def draw_with_ratio(self, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Draws of `shape` `[..., D]`, and their log of prior / proposal `[...]`."""
        values, own = _gaussian.draw(self, shape)
        steered = apply(self._root, own) + self._shift
        log_volume = self._root.diagonal(0, -2, -1).log().sum(-1)
        return values, torch.add(log_volume, sum_features(own * own - steered * steered), alpha=0.5)
