# @package _global_
# every figure of the paper, and a verdict on each of its statements
name: paper
parts: [pdl_evolution, drift_sweep, pdl_sweep, snr_sweep, pdl_snr_sweep, window_sweep, burst]
