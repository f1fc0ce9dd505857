"""Checks the values that a model gives, without waiting for the device at each step.

An invalid candidate's log-weight is made NaN, and the run is checked once, at its end. If that
fails, the run is repeated with the same draws and with a `Require` that raises at once, and so
names the cause.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core._errors import ModelFault
from torchsr._scoring import _kinds, _validity

Require = Callable[[Tensor, str, str], None]
"""`(valid, problem, advice)`: unless all is `valid`, the message is `problem at step t advice`."""


def fault(problem: str, t: int, advice: str) -> ModelFault:
    return ModelFault(f"{problem} at step {t}{advice}")


def raising(t: int) -> Require:
    """Reads each check at once, which waits for the device."""

    def require(valid: Tensor, problem: str, advice: str) -> None:
        if not valid.all():
            raise fault(problem, t, advice)

    return require


def parameter_complaint(source: str, law: Distribution, name: str, rule: object) -> tuple[str, str]:
    cure = "Constrain it, for a scale with exp or softplus."
    if getattr(rule, "is_discrete", False):
        cure = "A count must be a whole number: round it, in `initial` too."
    is_torchs = type(rule).__module__.startswith("torch.")
    if is_torchs and any(isinstance(bound, Tensor) for bound in vars(rule).values()):
        rule = f"{type(rule).__name__.lstrip('_')}(the other bound)"
    return (
        f"{source} gave an invalid `{name}`",
        f": in {type(law).__name__} it must satisfy {rule}, and not be NaN. {cure}",
    )


def draw_complaint(source: str) -> tuple[str, str]:
    return (
        f"{source} gave a NaN or infinite value",
        ". Look for an overflow, a square root or logarithm of a negative number, or a gap in "
        "`step.previous_y`.",
    )


def density_complaint(source: str) -> tuple[str, str]:
    return (
        f"{source} gave a NaN or +inf log-density",
        ". Look for a NaN parameter, a scale of zero, or a singular covariance, which has no "
        "density.",
    )


class Scrutiny(NamedTuple):
    """How a run treats invalid values.

    Attributes:
        require: if given, it is called with the result of every check.
        forgiving: replace invalid values by harmless ones, so that they spoil no other series.
    """

    require: Require | None = None
    forgiving: bool = False


class Inspector:
    """Checks the laws, draws and densities of one set of candidates, and notes which failed."""

    def __init__(self, dtype: torch.dtype, scrutiny: Scrutiny) -> None:
        self.dtype, self.scrutiny = dtype, scrutiny
        self._require, self._forgiving = scrutiny
        self._repairs = self._forgiving
        self._valid: list[Tensor] = []

    def for_a_pass(self, active: Tensor | None) -> "Inspector":
        """One for a pass of a loop, in which only the `active` candidates `[..., 1]` count."""
        require = outer = self._require
        if active is not None and outer:

            def require(valid: Tensor, problem: str, advice: str) -> None:
                outer(valid | ~active[..., 0], problem, advice)

        inspector = Inspector(self.dtype, Scrutiny(require, self._forgiving))
        # The others draw all the same, and torch must not raise at their parameters.
        inspector._repairs = self._repairs or active is not None
        return inspector

    def require(self, valid: Tensor, problem: str, advice: str) -> None:
        """The candidates for which `valid` is false are faults."""
        self._valid.append(valid)
        if self._require:
            self._require(valid, problem, advice)

    def law(self, method: str, law: Distribution, hidden: Tensor | None = None) -> Distribution:
        """The law to use. Its `hidden` coordinates need no valid parameters."""
        is_observed = method.startswith("observation")
        # A Normal's bad scale makes its density NaN, which saves a check.
        is_plain = is_observed and not (self._require or self._forgiving)
        if is_plain and _kinds.exact(law) in ("Normal", "AngleNormal"):
            return law
        noiseless = not is_observed and method != "proposal"
        for name, rule, valid in _validity.checks(law, hidden, noiseless=noiseless):
            self._valid.append(valid)
            if self._require:
                self._require(valid, *parameter_complaint(f"`{method}`", law, name, rule))
        return _validity.repaired(law, noiseless) if self._repairs else law

    def draws(self, method: str, values: Tensor) -> Tensor:
        """The values to use: in the module's dtype, unless they are integers."""
        if not values.is_floating_point():
            return values
        values = values if values.dtype == self.dtype else values.to(self.dtype)
        if self._require:
            self._require(values.isfinite().all(-1), *draw_complaint(f"`{method}`"))
        if self._forgiving:
            finite = values.isfinite()
            self._valid.append(finite.all(-1))
            return values.where(finite, 0)
        return values

    def density(self, method: str, log_density: Tensor) -> Tensor:
        if self._require:
            self._require(log_density < math.inf, *density_complaint(f"`{method}`"))
        return log_density if log_density.dtype == self.dtype else log_density.to(self.dtype)

    def marked(self, log_weights: Tensor) -> Tensor:
        """NaN at the candidates that met anything invalid."""
        for valid in self._valid:
            log_weights = torch.where(valid, log_weights, math.nan)
        return log_weights
