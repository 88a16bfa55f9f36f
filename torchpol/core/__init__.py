"""What every other package builds on: errors, constellations, frames and small matrices."""
