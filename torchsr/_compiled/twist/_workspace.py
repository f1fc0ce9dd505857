"""The memory in which one series' twist is fitted: float64 numbers, under names."""

from typing import NamedTuple

from torchsr._compiled.loop._memory import Doubles
from torchsr._compiled.loop._primitives import inline, int64, shifted

# The header. Whoever starts a fit sets the first three, and clears the others.
SIZE, LENGTH, EPSILON, STAGE, T, SWEEP, TRIES, OBJECTIVE, MOVE, HEADER = range(10)
# What a fit answers in place of a request, once it is over.
FITTED, FAILED = -1, -2


def num_points(size: int) -> int:
    """A centre, two near points on each axis, four in each plane of two axes, and two far ones."""
    return 1 + 2 * size * (size + 1)


def row_size(size: int) -> int:
    """Of the table, as in `Quadratics`."""
    return 3 * size + 2 * size * size + 2


def offsets(size: int) -> tuple[int, int, int]:
    """Where the values, the scratch and the steps start. The points come after the header."""
    count, square = 1 + 2 * size * (size + 1), size * size
    values = HEADER + 2 * size * count
    scratch = values + (size + 1) * count + square
    return values, scratch, scratch + 5 * size + 10 * square


def step_size(size: int) -> int:
    return 3 * size + 7 * size * size + 1


_num_points, _offsets, _row_size, _step_size = map(
    inline, (num_points, offsets, row_size, step_size)
)


class Workspace(NamedTuple):
    """K points lie as D rows of K numbers. Matrices are `[D, D]`, and the rest `[D]`."""

    header: Doubles
    size: int  # D
    num_points: int  # K
    parents: Doubles  # the points at which the model is asked for its transition,
    states: Doubles  # and for its observation
    means: Doubles  # its answers: at each parent,
    log_densities: Doubles  # at each state,
    factor: Doubles  # and at the first parent

    parent_axes: Doubles  # the matrices whose columns the points were placed along
    state_axes: Doubles
    prior_mean: Doubles  # of the state that the first pass has reached
    prior_factor: Doubles
    best: Doubles  # the best centre for that state so far
    posterior: Doubles  # the results of `condition`
    memory: Doubles
    u: Doubles  # scratch vectors
    v: Doubles
    w: Doubles
    a: Doubles  # scratch matrices
    b: Doubles
    c: Doubles
    d: Doubles
    e: Doubles
    steps: Doubles
    table: Doubles


class Fitted(NamedTuple):
    """One step. Its first seven are its row of the table, as in `Quadratics`.

    d stands for a state less its step's centre, and d' for the same of its parent.
    """

    centre: Doubles
    slope: Doubles
    curvature: Doubles
    twist_slope: Doubles
    twist_curvature: Doubles
    defence: Doubles
    floor: Doubles

    covariance: Doubles  # of the state, as far as is known
    own_slope: Doubles  # the quadratic that stands for the observation's log-density
    own_curvature: Doubles
    own_defence: Doubles  # one number: how much that quadratic leaves out of its tails
    offset: Doubles  # the transition: offset + motion d' + noise × standard normal
    motion: Doubles
    noise: Doubles
    shift: Doubles  # given all of y: d is shift + gain d', with this much spread
    gain: Doubles
    spread: Doubles
    axes: Doubles  # a factor of `covariance`


@inline
def workspace(memory: Doubles, table: Doubles, size: int) -> Workspace:
    count, square = _num_points(size), size * size
    values, scratch, steps = _offsets(size)
    vectors, matrices = shifted(memory, scratch), shifted(memory, scratch + 5 * size)
    return Workspace(
        memory,
        int64(size),
        count,
        shifted(memory, HEADER),
        shifted(memory, HEADER + size * count),
        shifted(memory, values),
        shifted(memory, values + size * count),
        shifted(memory, values + (size + 1) * count),
        matrices,
        shifted(matrices, square),
        vectors,
        shifted(matrices, 2 * square),
        shifted(vectors, size),
        shifted(matrices, 3 * square),
        shifted(matrices, 4 * square),
        shifted(vectors, 2 * size),
        shifted(vectors, 3 * size),
        shifted(vectors, 4 * size),
        shifted(matrices, 5 * square),
        shifted(matrices, 6 * square),
        shifted(matrices, 7 * square),
        shifted(matrices, 8 * square),
        shifted(matrices, 9 * square),
        shifted(memory, steps),
        table,
    )


@inline
def step_at(work: Workspace, t: int) -> Fitted:
    size, square = work.size, work.size * work.size
    row = shifted(work.table, t * _row_size(size))
    vectors = shifted(work.steps, t * _step_size(size))
    matrices = shifted(vectors, 3 * size)
    return Fitted(
        row,
        shifted(row, size),
        shifted(row, 2 * size),
        shifted(row, 2 * size + square),
        shifted(row, 3 * size + square),
        shifted(row, 3 * size + 2 * square),
        shifted(row, 3 * size + 2 * square + 1),
        matrices,
        vectors,
        shifted(matrices, square),
        shifted(matrices, 7 * square),
        shifted(vectors, size),
        shifted(matrices, 2 * square),
        shifted(matrices, 3 * square),
        shifted(vectors, 2 * size),
        shifted(matrices, 4 * square),
        shifted(matrices, 5 * square),
        shifted(matrices, 6 * square),
    )
