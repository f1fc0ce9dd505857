"""Records what one step does to tensors, and turns that into scalar expressions."""
