"""Records and runs the kernel of the gradient, and joins it to autograd."""
