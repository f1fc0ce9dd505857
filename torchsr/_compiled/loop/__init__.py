"""The time loop and the resamplers, in Numba. They are compiled once, and serve every model.

`_series` is the loop. It calls a step from `_classical`, `_semi_independent`, `_adaptive` or
`_looking`, which calls the model's kernel by its address. `_backward` and `_credit` run it in
reverse, and `_predicting` and `_smoothing` map a kernel over a history.

`_launch` is the way in from Python, with the structs of `_memory`. `_building` compiles the entry
points, and `_threads`, `_team` and `_cores` handle the threads.
"""
