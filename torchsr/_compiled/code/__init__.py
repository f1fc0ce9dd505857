"""Code generation: a graph of scalar expressions, and its compilation to SIMD machine code.

`_graph` and `_control` define the expressions. The maths functions, `_noise` and the samplers are
built from those, without branches. `_schedule` and `_interleaving` order the nodes, `_llvm` writes
them as LLVM IR, `_kernel` wraps that in a loop over candidates, and `_machine_code` compiles it. In
this folder a *lane* is one element of a SIMD vector, and holds one candidate.
"""
