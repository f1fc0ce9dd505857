"""Constraints for the library's own laws. Their names appear in messages."""

import math

from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class Count(constraints.Constraint):
    """As `nonnegative_integer`, without the remainder that makes it slow to check."""

    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return (value >= 0) & (value.frac() == 0) if value.is_floating_point() else value >= 0

    def __repr__(self) -> str:
        return "WholeNumber(lower_bound=0)"


class FiniteNonnegative(constraints.Constraint):
    def check(self, value: Tensor) -> Tensor:
        return (value >= 0) & (value < math.inf)

    def __repr__(self) -> str:
        return "Finite(lower_bound=0)"


class AboveLow(constraints.Constraint):
    """As `greater_than`, with no tensor's values in its name."""

    def __init__(self, low: Tensor) -> None:
        self.low = low

    def check(self, value: Tensor) -> Tensor:
        return value > self.low

    def __repr__(self) -> str:
        return "GreaterThan(low)"


class AtMost(constraints.Constraint):
    """As `less_than`, with the bound itself."""

    def __init__(self, upper_bound: Tensor) -> None:
        self.upper_bound = upper_bound

    def check(self, value: Tensor) -> Tensor:
        return value <= self.upper_bound

    def __repr__(self) -> str:
        return f"LessThanEq(upper_bound={self.upper_bound})"


class AsInThePrior(constraints.Constraint):
    """For a proposal's bound."""

    is_discrete = True

    def __init__(self, bound: Tensor) -> None:
        self.bound = bound

    def check(self, value: Tensor) -> Tensor:
        return value == self.bound

    def __repr__(self) -> str:
        return "EqualTo(the prior's)"


@biject_to.register(AtMost)
@transform_to.register(AtMost)
def _to_at_most(constraint: AtMost) -> Transform:
    return transform_to(constraints.less_than(constraint.upper_bound))


# A forgiving run replaces an invalid parameter by what these make of zero.
@transform_to.register(FiniteNonnegative)
def _to_nonnegative(constraint: FiniteNonnegative) -> Transform:
    return transform_to(constraints.nonnegative)


@transform_to.register(AboveLow)
def _to_above_low(constraint: AboveLow) -> Transform:
    return transform_to(constraints.greater_than(constraint.low.nan_to_num(0.0, 0.0, 0.0)))
