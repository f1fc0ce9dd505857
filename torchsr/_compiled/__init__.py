"""The engine that runs the whole time loop as machine code on the CPU.

The folders are its stages. `record` runs one step on dummies, `lower` turns the record into scalar
expressions by the `rules`, `code` makes those a vectorised kernel, and `loop` is the time loop that
calls the kernel. `backward` does the same for the gradient, and `reuse` spares a second trace.
Nothing but `_sources` is imported until it is needed.
"""
