"""The engine that runs each step on tensors, on any device."""
