"""Runs the link, trackers and scoring, on torch or as fused kernels."""
