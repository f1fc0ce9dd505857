"""The memory in which one series' twist is fitted: one float64 array, with names for its parts."""

from typing import NamedTuple

from torchsr._compiled.loop._memory import Doubles
from torchsr._compiled.loop._primitives import inline, int64, shifted

# The header's slots. Whoever starts a fit sets those before STAGE, and clears the others.
SIZE, Y_SIZE, LENGTH, EPSILON, STAGE, T, SWEEP, TRIES, OBJECTIVE, BEST, MOVE, HEADER = range(12)
# What a fit answers in place of a request, once it is over. A fit that took many sweeps may have
# ended at a poor local optimum, and so is doubtful.
FITTED, DOUBTFUL, FAILED = -1, -2, -3


def request_for(sweep: int, t: int, needs_observation: bool) -> int:
    """One number for what a fit needs next. It never falls in the course of a fit."""
    return (sweep << 33) + (t << 1) + needs_observation


def step_of(request: int) -> int:
    return (request >> 1) & 0xFFFFFFFF


def num_points(size: int) -> int:
    """A centre, two near points on each axis, four in each plane of two axes, and two far ones."""
    return 1 + 2 * size * (size + 1)


def row_size(size: int) -> int:
    """The numbers in a row of the table, as in `Quadratics`."""
    return 3 * size + 2 * size * size + 2


def offsets(size: int, y_size: int) -> tuple[int, int, int]:
    """Where the model's values, the scratch and the steps start. The points follow the header."""
    count, square = 1 + 2 * size * (size + 1), size * size
    values = HEADER + 2 * size * count
    scratch = values + (size + y_size + 1) * count + square
    return values, scratch, scratch + 5 * size + 9 * square


def step_size(size: int) -> int:
    return 4 * size + 7 * size * size + 1


_num_points, _offsets, _row_size, _step_size = map(
    inline, (num_points, offsets, row_size, step_size)
)


class Workspace(NamedTuple):
    """The parts of that array. Values at the K points lie as one row of K numbers for each
    coordinate. Matrices are `[D, D]`, and vectors `[D]`."""

    header: Doubles
    size: int  # D
    y_size: int
    num_points: int  # K
    parents: Doubles  # the points at which the model is asked for its transition,
    states: Doubles  # and those for its observation
    means: Doubles  # its answers, as `Probing` describes them
    residuals: Doubles
    log_densities: Doubles
    factor: Doubles  # at the first parent only

    parent_axes: Doubles  # the matrices along whose columns the points were placed
    state_axes: Doubles
    prior_mean: Doubles  # of the state that the first pass has reached
    prior_factor: Doubles
    best: Doubles  # the best centre for that state so far
    posterior: Doubles  # the results of `condition`
    shrinkage: Doubles
    u: Doubles  # scratch vectors
    v: Doubles
    w: Doubles
    a: Doubles  # scratch matrices
    b: Doubles
    c: Doubles
    d: Doubles
    steps: Doubles
    table: Doubles


class Fitted(NamedTuple):
    """What is known of one step. d stands for a state less its step's centre, and d' for the same
    of its parent."""

    centre: Doubles  # from here to `floor`: the step's row of the table, as in `Quadratics`
    slope: Doubles
    curvature: Doubles
    twist_slope: Doubles
    twist_curvature: Doubles
    defence: Doubles
    floor: Doubles

    own_slope: Doubles  # the quadratic that stands for the observation's log-density
    own_curvature: Doubles
    own_defence: Doubles  # one number: how much that quadratic leaves out of its tails
    offset: Doubles  # the transition: offset + motion d' + noise × standard normal
    motion: Doubles
    noise: Doubles
    shift: Doubles  # given all of y: d is shift + gain d', with the covariance `spread`
    gain: Doubles
    spread: Doubles
    covariance: Doubles  # of the state, by the latest filter or smoother
    axes: Doubles  # its Cholesky factor
    last_move: Doubles  # of the centre, in case that must be taken back


@inline
def workspace(memory: Doubles, table: Doubles, size: int) -> Workspace:
    count, square, y_size = _num_points(size), size * size, int64(memory[Y_SIZE])
    values, scratch, steps = _offsets(size, y_size)
    vectors, matrices = shifted(memory, scratch), shifted(memory, scratch + 5 * size)
    return Workspace(
        header=memory,
        size=int64(size),
        y_size=y_size,
        num_points=count,
        parents=shifted(memory, HEADER),
        states=shifted(memory, HEADER + size * count),
        means=shifted(memory, values),
        residuals=shifted(memory, values + size * count),
        log_densities=shifted(memory, values + (size + y_size) * count),
        factor=shifted(memory, values + (size + y_size + 1) * count),
        parent_axes=matrices,
        state_axes=shifted(matrices, square),
        prior_mean=vectors,
        prior_factor=shifted(matrices, 2 * square),
        best=shifted(vectors, size),
        posterior=shifted(matrices, 3 * square),
        shrinkage=shifted(matrices, 4 * square),
        u=shifted(vectors, 2 * size),
        v=shifted(vectors, 3 * size),
        w=shifted(vectors, 4 * size),
        a=shifted(matrices, 5 * square),
        b=shifted(matrices, 6 * square),
        c=shifted(matrices, 7 * square),
        d=shifted(matrices, 8 * square),
        steps=shifted(memory, steps),
        table=table,
    )


@inline
def step_at(work: Workspace, t: int) -> Fitted:
    size, square = work.size, work.size * work.size
    row = shifted(work.table, t * _row_size(size))
    vectors = shifted(work.steps, t * _step_size(size))
    matrices = shifted(vectors, 4 * size)
    return Fitted(
        centre=row,
        slope=shifted(row, size),
        curvature=shifted(row, 2 * size),
        twist_slope=shifted(row, 2 * size + square),
        twist_curvature=shifted(row, 3 * size + square),
        defence=shifted(row, 3 * size + 2 * square),
        floor=shifted(row, 3 * size + 2 * square + 1),
        own_slope=vectors,
        own_curvature=shifted(matrices, square),
        own_defence=shifted(matrices, 7 * square),
        offset=shifted(vectors, size),
        motion=shifted(matrices, 2 * square),
        noise=shifted(matrices, 3 * square),
        shift=shifted(vectors, 2 * size),
        gain=shifted(matrices, 4 * square),
        spread=shifted(matrices, 5 * square),
        covariance=matrices,
        axes=shifted(matrices, 6 * square),
        last_move=shifted(vectors, 3 * size),
    )
