"""Lets the eager engine differentiate only the N survivors among a step's many candidates.

`_noise_log` records the random numbers behind the candidates. `_second_pass` draws the survivors
again from those numbers, this time with an autograd graph.
"""
