"""The eager engine, which runs each step as torch operations on any device.

`_engine` has the time loop. It hands the resampler a `propagate` from `_candidates`, and collects
the results in `_ledger`. `_attempts`, `_checkpoint` and `_weightless` serve the gradient.
"""
