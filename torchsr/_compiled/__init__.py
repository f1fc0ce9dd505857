"""The engine that runs the whole time loop as machine code on the CPU.

`_compiler` is the way in. It hands each call to one of `_engine`, `_looking` and `_sweep`, which
use the folders:

- `record` traces one step of the model on dummy particles. The *record* lists its tensor
  operations. Whatever does not depend on the particles, the data or a draw is a *constant*.
- `lower` turns a record into scalar expressions for one *candidate* particle, by the `rules`.
- `code` compiles those with LLVM into a *kernel*, which handles 16 candidates at once with SIMD.
- `backward` makes the adjoint kernel for the gradient, and joins it to autograd.
- `plan` pairs a kernel with its constants as a *program*, and picks one for each step.
- `reuse` caches programs between calls, and notices when the model has changed.
- `run` lays out a call's tensors for `loop`, the Numba time loop that calls the kernels.
- `twist` fits the twist of `TwistedSMC`, also in Numba.

Nothing but `_sources` is imported until it is needed, since Numba is slow to load.
"""
