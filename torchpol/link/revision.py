"""The link's counterpart of `Tracker.revision`."""

# Raised when a seed gives other signals, or the same decisions other counts.
LINK_REVISION = 1
