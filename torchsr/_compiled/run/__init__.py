"""The Python side of a run: lays out tensors for `loop`, launches it, and collects its results.

`_filtering` does so for a filter. `_mapping` does so for a kernel that is mapped over given points,
on behalf of `_predictions`, `_paths` and `_twists`. `_blueprint` and `_arguments` serve them all.
"""
