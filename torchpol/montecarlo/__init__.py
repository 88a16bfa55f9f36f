"""Batches, intervals, tuning and the SNR solver."""
