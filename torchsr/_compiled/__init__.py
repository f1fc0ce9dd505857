"""The engine that runs the whole time loop as machine code on the CPU.

`tracing` records one step and turns it into scalar expressions, `code` makes those a vectorised
kernel, and `loop` is the time loop that calls the kernel. Nothing is imported until it is needed.
"""
