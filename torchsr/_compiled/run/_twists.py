"""Launches the fit of a twist, for which `twist/_driver.py` evaluates the model by its kernel."""

import math

from torchsr._compiled.loop import _cores
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.run._arguments import random_keys
from torchsr._compiled.run._mapping import map_over
from torchsr._compiled.twist._fits import Fits
from torchsr._step._task import Task


def twists(plan: Plan, task: Task) -> Fits:
    """Fit a Gaussian twist to each series, with the kernels of `Probing`."""
    series = math.prod(task.y.shape[:-2])
    fits = Fits(task, min(series, _cores.num_threads()))
    probes = fits.probes()
    size, count = probes.num_coordinates, probes.size
    # Some six requests a step, each with the model at all points and a few matrix products.
    work = 6 * math.prod(task.y.shape[:-1]) * (count + 20 + 10 * size**3)
    sizes = size + task.y.shape[-1] + size**2, count, series, work
    map_over("twist._driver", task, plan, random_keys(task), probes, *sizes)
    return fits
