"""Warns of gradients that are NaN, or silently wrong, under either engine.

`_backward` hooks a run's results. `_jumps` and `_nans` find the line of the model that is at fault,
by watching a small run from `_trial`.
"""
