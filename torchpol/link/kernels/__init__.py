"""The link as kernels, which draw the numbers of its torch form in float32."""
