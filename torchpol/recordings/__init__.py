"""Reading, aligning and judging users' files."""
