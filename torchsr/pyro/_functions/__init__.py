"""The parts of `SMC`, which filters a plain Pyro function by running it again at each step."""
