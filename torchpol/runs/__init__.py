"""What was asked for, what is stored, and what is still to do."""
