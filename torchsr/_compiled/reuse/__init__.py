"""The cache of traces, and its invalidation.

`_survey` finds every object that a step can read, and `_watch` checks them at each call. While
nothing has changed, `_kept` reuses the programs. If only the values of floating-point tensors have,
`_replay` recomputes the constants from a `_recipe`, with no trace. `_retraces` warns when neither
works.
"""
