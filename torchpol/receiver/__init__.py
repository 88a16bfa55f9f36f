"""From an oscilloscope's samples to symbols: what precedes a tracker, and the blind receiver."""

BLIND = "blind"  # its name among the trackers of `track`
