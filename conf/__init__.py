"""Hydra's config files, installed as `torchpol.conf`."""
