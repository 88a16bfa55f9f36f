"""The compiled two-mode engine: one set of kernels, a CPU driver and a CUDA driver."""
