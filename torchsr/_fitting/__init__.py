"""The stages of `torchsr.fit`: from many starts to one maximum, and to its errors."""
