"""The rule by which `k="auto"` chooses how many candidates a step draws.

M draws add about V / M to the variance of the log-likelihood, where V is the weights' relative
variance. For a given total over the steps, M should therefore grow as √V.

Both engines run these functions on plain numbers. Numba compiles each by itself, so none may call
another.
"""

import math

# Below this spread a second copy gains less than the choice of survivors loses.
_WEAK = 3.0
_COPIES_PER_ROOT = 1.5
# A small pilot tends to miss the heaviest weights, so its spread is raised to this power.
PILOT_POWER = 1.15
MOST_HALVINGS = 32
# The share of the parents that the default look-ahead leaves to their own weights.
DEFENSIVE = 0.2


def spread(slots: int, copies: int, mass: float, squares: float, slot_squares: float) -> float:
    """The part of V that lies among the children of one parent, which more copies can reduce.

    It is estimated from `copies` children of each of `slots` parents. `mass` is the sum of their
    weights, `squares` that of their squared weights, and `slot_squares` that of the squares of each
    parent's sum.
    """
    count = slots * copies
    if not mass > 0:  # NaN is a fault, on which no more draws are spent.
        return math.inf if mass == 0 else 0.0
    ratio = count * squares / (mass * mass)
    if copies == 1:
        # Among a handful of candidates, even one that has all the weight makes a low ratio.
        return max(ratio - 1, _WEAK if ratio > max(0.9 * count, 1.5) else 0.0)
    return ratio * max(copies - slot_squares / squares, 0.0) / (copies - 1)


def worthwhile(spread: float, most: int) -> int:
    """How many copies of each parent to draw."""
    return 1 if spread < _WEAK else int(min(_COPIES_PER_ROOT * math.sqrt(spread) + 0.5, most))


def next_round(done: int, wanted: int) -> int:
    """The copies to have after the next round; `done` if that is near enough to those `wanted`."""
    return done if 4 * wanted <= 5 * done else min(wanted, 4 * done)


def pilot_slots(size: int) -> int:
    """How many of the N parents a pilot tries."""
    return min(size, max(size // 8, 16))


def pilot_copies(spread: float, wanted: int, slots: int, size: int) -> int:
    """The pilot's copies: enough for an ESS of 8, but at most an eighth of the draws `wanted`."""
    # It takes two to tell the children's part of the spread from the parents'.
    return 1 if wanted == 1 else int(max(min(8 * spread, wanted * size / 8) / slots + 0.5, 2.0))


def fair_ess(size: int) -> float:
    """Without `reweight`, the survivors' weights are flattened until their ESS is this."""
    return min(5.0, size / 2)


def turn(copy: int, size: int) -> int:
    """Support i takes this copy from slot i + turn. The golden ratio keeps the turns far apart."""
    return (copy * 0x9E3779B9 & 0xFFFFFFFF) * size >> 32
