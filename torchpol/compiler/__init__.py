"""Turns torch code, and kernels written on lanes, into machine code for CPUs and CUDA.

It knows no optics. docs/development.md explains how it works.
"""
