"""Reverse-mode gradients of a compiled run.

No derivative is written by hand. `_record_backward` traces torch's own backward nodes for one step,
and `_adjoint` compiles that into a kernel. It ends at the *boundary*: the constants that need a
gradient. `_gradients` runs the kernel in `loop/_backward.py`, and hands the boundary's gradients to
autograd. A *cotangent* is the loss's derivative with respect to some value.
"""
