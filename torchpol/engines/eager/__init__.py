"""The torch engine: runs a tracker as it is written, on batched tensors."""
