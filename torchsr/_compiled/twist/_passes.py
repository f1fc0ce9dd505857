"""The passes over a series that fit a Gaussian model to it, and from that a twist.

The first is a Gaussian filter, which finds each state's mode by Newton's method. Each later one
fits the model afresh about the last smoother, until that settles (Tronarp, García-Fernández and
Särkkä, 2018). Such a pass is a sweep. One that lowers the model's density is taken back by half.

The model is never called from here. `advance` returns whenever it needs values, and is called again
with them. So one copy of the method serves a compiled kernel and an eager batch.
"""

import math

from torchsr._compiled.loop._memory import Doubles, Longs
from torchsr._compiled.loop._primitives import inline, int64
from torchsr._compiled.twist import _matrices as m
from torchsr._compiled.twist import _smoother
from torchsr._compiled.twist._regression import fit_observation, fit_transition, place
from torchsr._compiled.twist._workspace import (
    BEST,
    DOUBTFUL,
    FAILED,
    FITTED,
    LENGTH,
    MOVE,
    OBJECTIVE,
    SIZE,
    STAGE,
    SWEEP,
    TRIES,
    Fitted,
    T,
    Workspace,
    request_for,
    step_at,
    workspace,
)

# What the last request was for.
_NOTHING, _PREDICTING, _CLIMBING, _REFITTING = range(4)
# Newton's method wants the slope at a point, so it looks at only this share of the spread.
_LOCAL = 0.25
_MOST_TRIES, _FEW_SWEEPS, _MOST_SWEEPS = 40, 3, 20
# The smoother has settled once no mean moves by more than a third of a standard deviation.
_SETTLED = 0.1
# It has gone astray if in the end one still moves by three.
_ASTRAY = 9.0

_request_for = inline(request_for)


def advance(memory: Doubles, table: Doubles, request: Longs) -> None:
    """Take in the model's values, place the next points, and `request` the step that they are for.

    Once the fit is over, the request is `FITTED`, `DOUBTFUL` or `FAILED`.
    """
    # With a size that is known, LLVM removes the loops, which makes a scalar state much quicker.
    if memory[SIZE] == 1:
        request[0] = _advance(workspace(memory, table, int64(1)))
    else:
        request[0] = _advance(workspace(memory, table, int64(memory[SIZE])))


@inline
def _advance(work: Workspace) -> int:
    header = work.header
    stage, t, length = header[STAGE], int64(header[T]), int64(header[LENGTH])
    step = step_at(work, t)
    if stage in (_PREDICTING, _REFITTING):
        fit_transition(work, step, t > 0)
    is_finite = stage in (_CLIMBING, _REFITTING) and fit_observation(work, step)
    if stage == _REFITTING:
        header[OBJECTIVE] += _log_density_at_centre(work, step)
    is_done = stage == _REFITTING or (stage == _CLIMBING and _climb(work, step, is_finite))
    if stage == _PREDICTING and not _predict(work, step, t):
        return FAILED
    t += is_done
    if t == length:
        verdict = _end_sweep(work, length)
        if verdict:
            return verdict
        header[SWEEP], header[OBJECTIVE], t = header[SWEEP] + 1, 0.0, 0
    stage = _REFITTING if header[SWEEP] else _PREDICTING if is_done or not stage else _CLIMBING
    header[STAGE], header[T] = stage, t
    _place_points(work, stage, t)
    return _request_for(int64(header[SWEEP]), t, stage != _PREDICTING)


@inline
def _log_density_at_centre(work: Workspace, step: Fitted) -> float:
    """This step's part of the model's log-density along the centres, up to a constant."""
    for i in range(work.size):
        work.u[i] = step.centre[i] - work.means[i * work.num_points]
    total = work.log_densities[0] - _smoother.standard_distance(work, work.factor, work.u) / 2
    return -math.inf if math.isnan(total) else total


@inline
def _end_sweep(work: Workspace, length: int) -> int:
    """Move the centres, and return 0; or return how the fit has ended."""
    header, size = work.header, work.size
    sweep = header[SWEEP]
    # The centres seek the means and not the mode, so the density may well fall a little.
    if sweep > 1 and header[OBJECTIVE] < header[BEST] - 2 - 0.05 * length * size:
        for t in range(length):
            step = step_at(work, t)
            for i in range(size):
                step.last_move[i] /= 2
                step.centre[i] -= step.last_move[i]
        return FAILED if sweep >= 2 * _MOST_SWEEPS else 0
    header[BEST] = max(header[BEST], header[OBJECTIVE]) if sweep > 1 else header[OBJECTIVE]
    _smoother.go_backwards(work, length)
    move = _smoother.go_forwards(work, length) / size
    if sweep and move < _SETTLED:
        return FITTED if sweep <= _FEW_SWEEPS else DOUBTFUL
    if sweep >= _MOST_SWEEPS or not math.isfinite(move):
        return DOUBTFUL if move < _ASTRAY else FAILED
    # Centres that go to and fro settle if they take only half of each move.
    share = 0.5 if sweep and move > header[MOVE] / 2 else 1.0
    for t in range(length):
        step = step_at(work, t)
        for i in range(size):
            step.last_move[i] = share * step.shift[i]
            step.centre[i] += step.last_move[i]
    header[MOVE] = move
    return 0


@inline
def _place_points(work: Workspace, stage: float, t: int) -> None:
    if stage != _CLIMBING:
        step = step_at(work, max(t - 1, 0))
        if stage == _PREDICTING and t == 0:  # Nothing is known yet, and nothing will be read.
            m.fill(step.centre, 0.0, work.size)
            m.fill(step.axes, 0.0, work.size * work.size)
        place(work, work.parents, work.parent_axes, step, 1.0)
    if stage == _PREDICTING:
        m.assign(work.states, work.parents, work.size * work.num_points)
    else:
        scale = _LOCAL if stage == _CLIMBING else 1.0
        place(work, work.states, work.state_axes, step_at(work, t), scale)


@inline
def _predict(work: Workspace, step: Fitted, t: int) -> bool:
    """Start the step at its law given the earlier observations. Says whether that is finite."""
    size, square = work.size, work.size * work.size
    m.fill(step.covariance, 0.0, square)
    m.add_symmetric(step.covariance, step.noise, step.noise, size)
    if t:
        _smoother.carry_covariance(work, step.covariance, step.motion, step_at(work, t - 1))
    m.factorise(step.axes, step.covariance, size)
    m.assign(work.prior_factor, step.axes, square)
    for i in range(size):
        step.centre[i] = work.prior_mean[i] = work.best[i] = step.offset[i]
    work.header[TRIES], work.header[OBJECTIVE] = 0, -math.inf
    return math.isfinite(m.squared_length(step.centre, size) + m.squared_length(step.axes, square))


@inline
def _climb(work: Workspace, step: Fitted, is_finite: bool) -> bool:
    """One move of Newton's method towards the state's mode. Says whether that has been reached."""
    header, size, move = work.header, work.size, work.u
    header[TRIES] += 1
    is_last = header[TRIES] >= _MOST_TRIES
    for i in range(size):
        move[i] = work.prior_mean[i] - step.centre[i]
    distance = _smoother.standard_distance(work, work.prior_factor, move)
    objective = work.log_densities[0] - distance / 2
    has_overshot = not (is_finite and objective >= header[OBJECTIVE])
    if has_overshot and header[OBJECTIVE] > -math.inf and not is_last:
        for i in range(size):
            step.centre[i] = (step.centre[i] + work.best[i]) / 2
        return False
    header[OBJECTIVE] = objective
    m.assign(work.best, step.centre, size)

    _smoother.condition(work, work.prior_factor, step.own_curvature)
    m.assign(step.covariance, work.posterior, size * size)
    m.factorise(step.axes, step.covariance, size)
    m.assign(work.v, step.own_slope, size)
    m.add_applied(work.v, step.own_curvature, move, -1.0, size)
    m.add_applied(move, step.covariance, work.v, 1.0, size)
    m.add(step.centre, move, 1.0, size)
    # The quadratic stays as it is, and is only written about the new centre.
    m.add_applied(step.own_slope, step.own_curvature, move, -1.0, size)
    return is_last or not _smoother.standard_distance(work, step.axes, move) > size
