"""Notices a step of `SMC` that leaves almost no effective particles, and says what may help."""

import math
from typing import Any

from torch import Tensor, nn

from torchsr._core._weights import normalize
from torchsr.pyro._functions._series import Series
from torchsr.pyro._functions._survey import Stage
from torchsr.pyro._population import Population

# Smaller filters, as used in training, often rest on one particle.
_SMALLEST_SIZE = 100
# Almost none is fewer than both this number and this share of the particles.
_FEW, _FEW_SHARE = 5.0, 0.02
# One of many series may be unlucky at little cost to the total, until one particle is all it has.
_ONE = 1.5
# From here on, a step's draws are likely to be a whole time series.
_MANY_DRAWS = 10


class Diagnosis:
    """Looks at the steps of one run, whose trial run met these `sites`."""

    def __init__(self, sites: dict[str, Any], series: Series, layer: nn.Module) -> None:
        self._sites, self._series, self._layer = sites, series, layer
        self._observed: dict[str, Tensor] = {}
        self._log_increments: Tensor | None = None

    def note(self, observed: dict[str, Tensor], log_increments: Tensor | None) -> None:
        """Keep the latest candidates' log-increments `[M, *series]`, and each site's part."""
        self._observed, self._log_increments = observed, log_increments

    def warning(self, stage: Stage, t: int, new: Population) -> str | None:
        """What to say of the step that made `new`; None if it kept enough particles."""
        size, ess, latest = len(new.log_weights), new.ess, self._log_increments
        if latest is None or size < _SMALLEST_SIZE:
            return None
        if latest.dim() and size < len(latest) == new.draws.max().item():
            # A fixed k reports the ESS of its first N candidates, but chooses among them all.
            ess = normalize(latest.detach()).ess()
        few = min(_FEW, _FEW_SHARE * size)
        if ess.median().item() >= few and ess.min().item() >= _ONE:
            return None
        worst = (ess == ess.min()).nonzero()[0].tolist()
        where = f" in series {worst}" if worst else ""
        return (
            f"Step {t} left almost no effective particles{where}, so the likelihood and the "
            f"samples may be far off. {self.advice(stage)}"
        )

    def advice(self, stage: Stage) -> str:
        """The site that thinned the latest candidates most, and the likely cure."""
        kept = {name: _least_ess(part) for name, part in self._observed.items()}
        if stage.guided and self._log_increments is not None:
            proposal = self._log_increments - sum(self._observed.values())
            if _least_ess(proposal.nan_to_num(-math.inf)) < min(kept.values(), default=math.inf):
                return (
                    f"Most of the weight was lost in the guide's draws of {stage.guided}, which "
                    f"the model finds unlikely. Use a better guide. {self._series.why_joined}"
                ).rstrip()
        name = min(kept, key=kept.__getitem__)
        return f"Most of the weight was lost at site {name!r}. {self._cure(stage)}"

    def _cure(self, stage: Stage) -> str:
        remedies = f"{'a better' if stage.guided else 'a'} guide or more particles"
        if not getattr(self._layer, "_draws_in_rounds", False):
            remedies += ', or resampler=torchsr.SemiIndependentResampler("auto")'
        latent = [self._sites[name] for name in stage.sites if not self._sites[name]["is_observed"]]
        drawn = sum(site["value"][0].numel() for site in latent) // math.prod(self._series.shape)
        cures = [self._series.why_joined] if self._series.why_joined else []
        if drawn >= _MANY_DRAWS:
            plate = "" if cures else " If they are independent, put them in a pyro.plate."
            cures.append(
                f"The step draws {drawn} values at once. If they form a time series, observe each "
                f"y inside the loop, right after its state is drawn.{plate}"
            )
        if cures:
            return f"{' '.join(cures)} Otherwise use {remedies}."
        return (
            f"Use {remedies}. If the model draws its parameters, fix them with poutine.condition, "
            "or make each a pyro.param."
        )


def _least_ess(log_weights: Tensor) -> float:
    """A site that is the same for all candidates thins none, unless it is impossible."""
    if log_weights.dim() and len(log_weights) > 1:
        return normalize(log_weights.detach()).ess().min().item()
    return math.inf if log_weights.min().item() > -math.inf else 0.0
