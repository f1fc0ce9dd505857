"""The tracer: runs one step on dummy particles, and records its tensor operations.

`_dummy_step` is the way in, `_recorder` is the dispatch mode, and `_format` defines the record that
`lower` takes. `_clock` and `_counter` follow `step.t` and a loop's `i` through Python's arithmetic.
`_belongings` undoes what a trace did to the user's objects.
"""
