"""The fused engine: traces a tracker into a float32 kernel, with the time loop inside."""
