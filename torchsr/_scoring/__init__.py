"""Draws from any one distribution and evaluates its log-density, as a filter needs them.

Unlike torch's, these densities are -inf outside the support, leave out missing values, and keep
their gradients finite. `_densities` is the way in, and `_validity` checks parameters. The classes
of `torchsr.distributions` are defined here too.
"""
