"""One file per algorithm, the time loop that drives them, and their catalog."""
