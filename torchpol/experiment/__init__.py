"""The Monte-Carlo loop, scoring, statistics, tuning and the store."""
