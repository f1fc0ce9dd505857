"""pypomp: its own models of measles in London and of cholera in Dacca, on the data that it ships.

Reads the name of a work and a number of particles from stdin, again and again. It does that work
once, and writes the log-likelihood. Both filters resample systematically at every step.
"""

import functools
import itertools
import pickle
import sys

import jax
import pypomp
from pypomp import functional
from pypomp.models.dacca import dhaka
from pypomp.models.measles.uk_measles import UKMeasles


def london():
    published = UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976}
    return UKMeasles.pomp("London", pypomp.PompParameters(published), model="001")


@functools.cache
def prepared(work, num_particles):
    model = london() if work == "London" else dhaka()
    struct = model.to_struct()
    theta = model.theta.to_jax_array(struct.param_names)
    if work != "Dacca's gradient":
        run = jax.jit(lambda key: functional.pfilter(struct, theta, num_particles, key[None, None]))
        return lambda key: run(key)["logLik"].sum()
    theta = struct.par_trans._transform_array(theta, struct.param_names, "to_est")

    def log_likelihood(theta, key):
        # A discount of 1 is our gradient="score".
        return -functional.mop(struct, theta, num_particles, 1.0, key[None]).sum()

    run = jax.jit(jax.value_and_grad(log_likelihood))
    return lambda key: jax.block_until_ready(run(theta, key))[0]


if __name__ == "__main__":
    for seed in itertools.count():
        try:
            run = prepared(*pickle.load(sys.stdin.buffer))
        except EOFError:
            break
        pickle.dump(float(run(jax.random.key(seed))), sys.stdout.buffer)
        sys.stdout.buffer.flush()
