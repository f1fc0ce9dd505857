"""The exact twist and smoother of the fitted linear Gaussian model, by an information filter."""

from torchsr._compiled.loop._memory import Doubles
from torchsr._compiled.loop._primitives import inline
from torchsr._compiled.twist import _matrices as m
from torchsr._compiled.twist._workspace import Fitted, Workspace, step_at

_FADED = 0.01


@inline
def condition(work: Workspace, factor: Doubles, curvature: Doubles) -> None:
    """Multiply a Gaussian of this `factor`, which may be singular, by exp(b · d - ½ dᵀ C d).

    The covariance goes to `work.posterior`, as Σ. The mean μ becomes `work.shrinkage` μ + Σ b.
    """
    size, transposed, half, precision, root = work.size, work.a, work.b, work.c, work.d
    m.transpose(transposed, factor, size)
    m.multiply(half, transposed, curvature, size)
    for i in range(size):
        for j in range(size):
            precision[i * size + j] = work.shrinkage[i * size + j] = 1.0 if i == j else 0.0
    m.add_symmetric(precision, half, transposed, size)
    m.factorise(root, precision, size)
    m.invert(precision, root, size)
    m.multiply(half, precision, transposed, size)
    m.transpose(root, half, size)
    m.fill(work.posterior, 0.0, size * size)
    m.add_symmetric(work.posterior, root, root, size)
    m.multiply(half, work.posterior, curvature, size)
    m.add(work.shrinkage, half, -1.0, size * size)


@inline
def carry_covariance(work: Workspace, target: Doubles, matrix: Doubles, earlier: Fitted) -> None:
    """target += the covariance of `matrix` times the `earlier` state."""
    m.multiply(work.a, matrix, earlier.covariance, work.size)
    m.add_symmetric(target, work.a, matrix, work.size)


@inline
def go_backwards(work: Workspace, length: int) -> None:
    """Fill the table: each twist is the next step's quadratic, averaged over its transition."""
    size, square, last = work.size, work.size * work.size, step_at(work, length - 1)
    m.fill(last.twist_slope, 0.0, size)
    m.fill(last.twist_curvature, 0.0, square)
    later = 0.0
    for t in range(length - 1, -1, -1):
        step, distance, slope = step_at(work, t), work.u, work.v
        # A heavy tail reaches back to the steps before it, and the transition's noise fades it.
        step.floor[0] = later**2
        step.defence[0] = later = max(step.own_defence[0], later / 2 if later > _FADED else 0.0)
        for i in range(size):
            step.slope[i] = slope[i] = step.own_slope[i] + step.twist_slope[i]
            distance[i] = step.offset[i] - step.centre[i]
        for i in range(square):
            step.curvature[i] = step.own_curvature[i] + step.twist_curvature[i]
        condition(work, step.noise, step.curvature)
        m.assign(step.spread, work.posterior, square)
        m.multiply(step.gain, work.shrinkage, step.motion, size)
        m.add_applied(slope, step.curvature, distance, -1.0, size)
        m.assign(step.shift, distance, size)
        m.add_applied(step.shift, step.spread, slope, 1.0, size)
        if t == 0:
            break
        earlier, gain, motion, half = step_at(work, t - 1), work.a, work.b, work.c
        m.transpose(gain, step.gain, size)
        m.transpose(motion, step.motion, size)
        m.fill(earlier.twist_slope, 0.0, size)
        m.add_applied(earlier.twist_slope, gain, slope, 1.0, size)
        m.multiply(half, gain, step.curvature, size)
        m.fill(earlier.twist_curvature, 0.0, square)
        m.add_symmetric(earlier.twist_curvature, half, motion, size)


@inline
def go_forwards(work: Workspace, length: int) -> float:
    """Give each step its covariance given all of y, and in `shift` its mean less its centre.

    Returns the largest squared distance of a mean from its centre, in units of the spread.
    """
    size, square, largest = work.size, work.size * work.size, 0.0
    for t in range(length):
        step = step_at(work, t)
        m.assign(step.covariance, step.spread, square)
        if t:
            earlier = step_at(work, t - 1)
            m.add_applied(step.shift, step.gain, earlier.shift, 1.0, size)
            carry_covariance(work, step.covariance, step.gain, earlier)
        m.factorise(step.axes, step.covariance, size)
        distance = standard_distance(work, step.axes, step.shift)
        largest = largest if distance <= largest or largest != largest else distance
    return largest


@inline
def standard_distance(work: Workspace, factor: Doubles, deviation: Doubles) -> float:
    """The squared length of `deviation`, in units of a Gaussian with this lower `factor`."""
    m.invert(work.a, factor, work.size)
    m.fill(work.w, 0.0, work.size)
    m.add_applied(work.w, work.a, deviation, 1.0, work.size)
    return m.squared_length(work.w, work.size)
