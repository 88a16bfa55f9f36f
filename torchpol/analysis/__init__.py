"""What is made of a recording: alignment with the sent symbols, lock, and its causes."""
