"""The files of `python -m torchpol track`.

This is the seam between reading and processing: `add_arguments` adds every flag about files, and
`read_input` gives what they hold. Nothing here scales, aligns or filters a signal.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np


class TrackInput(NamedTuple):
    """Signals are complex64 at the file's scale, with its offset, and have one row a polarization.

    `sent` and `pilots` have as many rows as `received`.
    """

    received: "np.ndarray"  # (1 or 2, N) samples
    sent: "np.ndarray | None"  # symbols, of any length, not aligned
    pilots: "np.ndarray | None"  # those that begin each frame
    sample_rate: float | None  # in Hz, if the file states it
    symbol_rate: float | None
    facts: list[str]  # to print: what was read, and each guess
    warnings: list[str]  # to print, also with an error: what was dropped, and why


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", type=Path, help=".npy, .npz, .mat, HDF5 or CSV")
    add("--received", nargs="+", default=[], metavar="NAME", help="its variables or columns")
    add(
        "--sent",
        nargs="+",
        default=[],
        metavar="NAME",
        help="those of the transmitted symbols; found if called tx or sent; none to ignore them",
    )
    add("--sent-file", type=Path, metavar="FILE", help="if they are in another file")
    add("--pilot-file", type=Path, metavar="FILE", help="the (2, Kp) pilots that begin each frame")


def read_input(options: Namespace) -> TrackInput:
    from torchpol.recordings.symbols import Recording

    recording = Recording(options.file)
    received = recording.pick(options.received, "--received")
    facts = [
        f"Received: {received.source} of {options.file}, {received.values.shape[1]:,} symbols."
    ]
    if options.sent == ["none"]:
        sent = None
    elif options.sent or options.sent_file:
        holder = Recording(options.sent_file) if options.sent_file else recording
        sent = holder.pick(options.sent, "--sent", is_sent=True)
    else:
        sent = recording.sent_beside(received)
    if sent:
        facts.append(f"Sent: {sent.source} of {options.sent_file or options.file}.")
    pilots = options.pilot_file and Recording(options.pilot_file).pick(
        [], "a file of its own, not", fewest=2
    )
    return TrackInput(
        received.values, sent and sent.values, pilots and pilots.values, None, None, facts, []
    )
