"""The link: constellations, frames, the drifting channel and noise."""
