"""Places points about a Gaussian, and fits the model's values there by central differences.

The points are √3 standard deviations out. In one dimension that is Gauss-Hermite quadrature, so the
fit holds over the Gaussian's whole spread, and not only at its centre (Nørgaard, Poulsen and Ravn,
2000). It needs no derivative of the model.
"""

import math

from torchsr._compiled.loop._memory import Doubles
from torchsr._compiled.loop._primitives import inline, shifted
from torchsr._compiled.twist import _matrices as m
from torchsr._compiled.twist._workspace import EPSILON, Fitted, Workspace

_RADIUS = math.sqrt(3)
_CORNER = _RADIUS / math.sqrt(2)
# Points that lie closer than so many roundings of the model's dtype would show only noise.
_RESOLUTION = 16
# The tails are looked at this many standard deviations out.
_FAR = 4.0
# There a density may lie so many nats above its quadratic, before it counts as heavy-tailed.
_TOLERATED = 2.0
# Heavy tails hold about this many times the mass that their height at that distance suggests.
_TAIL_WIDTH = 5.0
_MOST_DEFENCE = 0.5


@inline
def place(work: Workspace, points: Doubles, axes: Doubles, step: Fitted, scale: float) -> None:
    """About the step's centre, by `scale` times its spread. `axes` keeps what was used."""
    size = work.size
    for i in range(size * size):
        axes[i] = scale * step.axes[i]
    for i in range(size):
        if axes[i * size + i] != 0:
            least = _RESOLUTION * work.header[EPSILON] * abs(step.centre[i])
            axes[i * size + i] = max(axes[i * size + i], least)
    for coordinate in range(size):
        row, along = shifted(points, coordinate * work.num_points), shifted(axes, coordinate * size)
        row[0] = centre = step.centre[coordinate]
        corner = 1 + 2 * size
        for i in range(size):
            row[1 + 2 * i], row[2 + 2 * i] = (
                centre + _RADIUS * along[i],
                centre - _RADIUS * along[i],
            )
            for j in range(i):
                both, either = _CORNER * (along[i] + along[j]), _CORNER * (along[i] - along[j])
                row[corner], row[corner + 1] = centre + both, centre - both
                row[corner + 2], row[corner + 3] = centre + either, centre - either
                corner += 4
        for i in range(size):
            row[corner + 2 * i] = centre + _FAR * along[i]
            row[corner + 2 * i + 1] = centre - _FAR * along[i]


@inline
def fit_transition(work: Workspace, step: Fitted, has_parent: bool) -> None:
    """A linear map for the transition. What it leaves unexplained counts as more noise."""
    size, slopes, bends, inverse, variance = work.size, work.a, work.b, work.c, work.d
    for coordinate in range(size):
        means = shifted(work.means, coordinate * work.num_points)
        step.offset[coordinate] = means[0]
        for i in range(size):
            up, down = means[1 + 2 * i] - means[0], means[2 + 2 * i] - means[0]
            slopes[coordinate * size + i] = (up - down) / (2 * _RADIUS) if has_parent else 0.0
            bend = (up + down) / (2 * _RADIUS**2) if has_parent else 0.0
            bends[coordinate * size + i] = math.sqrt(2) * bend
            step.offset[coordinate] += bend
    m.invert(inverse, work.parent_axes, size)
    m.multiply(step.motion, slopes, inverse, size)
    m.fill(variance, 0.0, size * size)
    m.add_symmetric(variance, work.factor, work.factor, size)
    m.add_symmetric(variance, bends, bends, size)
    m.factorise(step.noise, variance, size)


@inline
def fit_observation(work: Workspace, step: Fitted) -> bool:
    """A concave quadratic for its log-density. Says whether that was finite at all the points."""
    size, values, slope, curvature = work.size, work.log_densities, work.u, work.a
    m.fill(step.own_slope, 0.0, size)
    m.fill(step.own_curvature, 0.0, size * size)
    step.own_defence[0], first_far = 0.0, 1 + 2 * size * size
    is_least_squares = _is_sum_of_squares(work)
    if is_least_squares:
        _fit_residuals(work, slope, curvature)
    else:
        _fit_values(values, slope, curvature, size)
    if not math.isfinite(m.squared_length(slope, size) + m.squared_length(curvature, size * size)):
        return False
    # Where the density is convex, a quadratic could make the proposal infinitely wide.
    if size == 1:
        curvature[0] = max(curvature[0], 0.0)
    elif not is_least_squares:
        m.drop_negative_part(curvature, work.b, work.v, size)
    step.own_defence[0] = _neglected(values, first_far, slope, curvature, size)
    # So far in units of the axes, and from here in the state's own.
    inverse, back, half = work.b, work.c, work.d
    m.invert(inverse, work.state_axes, size)
    m.transpose(back, inverse, size)
    m.add_applied(step.own_slope, back, slope, 1.0, size)
    m.multiply(half, back, curvature, size)
    m.add_symmetric(step.own_curvature, half, back, size)
    return True


@inline
def _is_sum_of_squares(work: Workspace) -> bool:
    """Whether the residuals explain the log-density, as they do for Gaussian noise of one size."""
    first = 0.0
    for point in range(1 + 2 * work.size):
        squares = 0.0
        for row in range(work.y_size):
            squares += work.residuals[row * work.num_points + point] ** 2 / 2
        rest = work.log_densities[point] + squares
        first = rest if point == 0 else first
        rounding = _RESOLUTION * work.header[EPSILON] * (abs(work.log_densities[point]) + squares)
        rounding += _RESOLUTION * work.header[EPSILON] * abs(work.log_densities[0])
        if not abs(rest - first) <= rounding or (point == 1 and squares == 0):
            return False
    return True


@inline
def _fit_residuals(work: Workspace, slope: Doubles, curvature: Doubles) -> None:
    """By a linear map for each residual, as in the Gauss-Newton method.

    Far from the mode, the log-density's own curvature would send a sharp sensor's fit astray.
    """
    size, response = work.size, work.v
    m.fill(slope, 0.0, size)
    m.fill(curvature, 0.0, size * size)
    for row in range(work.y_size):
        values = shifted(work.residuals, row * work.num_points)
        mean, variance = values[0], 1.0
        for i in range(size):
            up, down = values[1 + 2 * i] - values[0], values[2 + 2 * i] - values[0]
            response[i], bend = (up - down) / (2 * _RADIUS), (up + down) / (2 * _RADIUS**2)
            mean, variance = mean + bend, variance + 2 * bend**2
        for i in range(size):
            slope[i] -= mean * response[i] / variance
            for j in range(size):
                curvature[i * size + j] += response[i] * response[j] / variance


@inline
def _fit_values(values: Doubles, slope: Doubles, curvature: Doubles, size: int) -> None:
    corner = 1 + 2 * size
    for i in range(size):
        up, down = values[1 + 2 * i] - values[0], values[2 + 2 * i] - values[0]
        slope[i], curvature[i * size + i] = (up - down) / (2 * _RADIUS), -(up + down) / _RADIUS**2
        for j in range(i):
            cross = values[corner] + values[corner + 1] - values[corner + 2] - values[corner + 3]
            curvature[i * size + j] = curvature[j * size + i] = -cross / (4 * _CORNER**2)
            corner += 4


@inline
def _neglected(values: Doubles, first: int, slope: Doubles, curvature: Doubles, size: int) -> float:
    """About how much of the posterior lies in tails that the quadratic would cut off."""
    total = 0.0
    for axis in range(size):
        bend = _FAR**2 * curvature[axis * (size + 1)] / 2
        for side in range(2):
            fitted = values[0] + (1 - 2 * side) * _FAR * slope[axis] - bend
            excess = values[first + 2 * axis + side] - fitted
            if excess > _TOLERATED:
                total += math.exp(min(excess - _FAR**2 / 2, 0.0))
    return min(_TAIL_WIDTH * total, _MOST_DEFENCE)
