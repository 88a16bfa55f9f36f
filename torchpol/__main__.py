"""The commands `torchpol` and `python -m torchpol`."""

import gc
import os
import sys

from torchpol.cli.main import main

# Importing torch makes so many objects that collecting among them takes a fifth of a short run.
OBJECTS_BETWEEN_COLLECTIONS = 1_000_000


def command() -> int:
    if os.getcwd() not in sys.path and not sys.flags.safe_path:
        sys.path.insert(0, os.getcwd())  # for a user's tracker, as python -m does
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    status = main(sys.argv[1:])
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(command())
