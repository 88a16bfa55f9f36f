"""Importing this teaches Numba to compile the primitives of `lanes` and the operators on them."""

from torchpol.fused.lowering import arithmetic, memory

__all__ = ["arithmetic", "memory"]
