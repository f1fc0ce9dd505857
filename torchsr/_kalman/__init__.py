"""The exact filter: reads a model as matrices, and runs the recursions on them."""
