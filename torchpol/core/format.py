"""What a signal is. Free of torch, so that a config is refused quickly."""

LEVELS = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}
