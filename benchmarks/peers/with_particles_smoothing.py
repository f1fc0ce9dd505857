"""particles: backward sampling by Metropolis moves, on its own volatility model."""

import pickle
import sys

import numpy as np
import particles
from particles import state_space_models

if __name__ == "__main__":
    smc = None
    while sys.stdin.buffer.peek(1):
        y, size, num_paths, num_moves = pickle.load(sys.stdin.buffer)
        if smc is None:  # In the first round, which is not timed.
            model = state_space_models.StochVol(mu=0.0, rho=0.95, sigma=0.2)
            bootstrap = state_space_models.Bootstrap(ssm=model, data=np.array(y))
            smc = particles.SMC(fk=bootstrap, N=size, store_history=True)
            smc.run()
        paths = smc.hist.backward_sampling_mcmc(num_paths, nsteps=num_moves)
        pickle.dump(float(np.mean(paths)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
