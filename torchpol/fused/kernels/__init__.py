"""Kernels, each written for one trajectory and run on many lanes at once."""
