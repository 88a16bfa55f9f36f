"""The files of `python -m torchpol track`.

This is the seam between reading and processing: `add_arguments` adds every flag about files, and
`read_input` gives what they hold. Nothing here normalizes, aligns or filters a signal.
"""

import glob
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from torchpol.core.errors import InputError, check_count

if TYPE_CHECKING:
    import numpy as np

    from torchpol.recordings.arrays import RawLayout
    from torchpol.recordings.symbols import Recording

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv", ".tsv", ".txt", ".dat")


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
    add("file", nargs="?", metavar="FILE", type=Path, help=".npy, .npz, .mat, HDF5, text or raw")
    add("more_files", nargs="*", metavar="FILE", type=Path, help="if each channel has its own")
    add("--received", nargs="+", default=[], metavar="NAME", help="its variables or columns")
    add("--sent", nargs="+", default=[], metavar="NAME", help=(
        "those of the transmitted symbols, or their files; found if called tx or sent; none to "
        "ignore them"
    ))  # fmt: skip
    add("--sent-file", nargs="+", action="extend", type=Path, metavar="FILE", help=(
        "if they are in other files"
    ))  # fmt: skip
    add("--pilot-file", type=Path, metavar="FILE", help="the (2, Kp) pilots that begin each frame")
    add("--dtype", metavar="TYPE", help="of raw binary samples: int8, int16, '>i2', complex64, ...")
    add("--channels", type=int, metavar="N", help="interleaved in a raw file (4, or 2 if complex)")
    add("--header-bytes", type=int, metavar="N", help="to skip at the start of a raw file (0)")


def _expanded(paths: Sequence[Path]) -> list[Path]:
    """Windows' shells leave a * to the program."""
    found = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))
        found += [Path(match) for match in matches] or [path]
    return found


def _raw_layout(options: Namespace, files: int) -> "RawLayout | None":
    import numpy as np

    from torchpol.recordings.arrays import RawLayout

    if options.dtype is None:
        if options.channels is not None or options.header_bytes is not None:
            raise InputError("--channels and --header-bytes describe raw binary. Give --dtype too.")
        return None
    try:
        dtype = np.dtype(options.dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    # The size of an int or a float depends on the language that wrote it.
    if dtype.kind not in "iufc" or not options.dtype[-1].isdigit():
        raise InputError(
            f"--dtype {options.dtype} is no type of a stated size. Give one such as int8, uint8, "
            "int16, float32 or complex64; '>i2' is a big-endian int16."
        )
    usual = max((2 if dtype.kind == "c" else 4) // files, 1)
    layout = RawLayout(
        dtype, usual if options.channels is None else options.channels, options.header_bytes or 0
    )
    check_count("--channels", layout.channels, 1, 16)
    check_count("--header-bytes", layout.header_bytes, 0, 2**32)
    return layout


def _sent_source(options: Namespace, own: "Recording") -> tuple[list[Path], list[str]]:
    """The files and the variables of the sent symbols. `--sent` may name either."""
    paths, variables = _expanded([Path(name) for name in options.sent]), own.contents.arrays
    if options.sent_file or any(name in variables for name in options.sent):
        return _expanded(options.sent_file or []), options.sent
    is_group = any(key.startswith(f"{name}.") for name in options.sent for key in variables)
    is_row = any(name.rpartition(".")[0] in variables for name in options.sent)
    are_paths = any(path.exists() or path.suffix.lower() in SUFFIXES for path in paths)
    if is_group or not are_paths or (is_row and not paths[0].exists()):
        return [], options.sent
    if len(paths) == 1 and paths[0].is_dir():
        paths = sorted(paths[0].glob("[!.]*")) or paths
    return paths, []


def _for_each_polarization(
    known: "np.ndarray", rows: int, subject: str, facts: list[str]
) -> "np.ndarray":
    if len(known) > rows:
        raise InputError(
            f"The {subject} have two polarizations, and the received samples one polarization. "
            "Give those of that one: the rows of a matrix tx are called tx.1 and tx.2."
        )
    if len(known) < rows:
        facts.append(f"The {subject} have one polarization, and are taken for both.")
    return known if len(known) == rows else known.repeat(rows, 0)


def _read_sent(
    options: Namespace, opened: list["Recording"], rows: int, facts: list[str]
) -> "np.ndarray | None":
    from torchpol.recordings.symbols import Recording

    holder = opened[0]
    if options.sent == ["none"]:
        if options.sent_file:
            holder.contents.dropped.append("--sent-file is not used, because of --sent none.")
        return None
    paths, names = _sent_source(options, holder)
    if paths:
        opened.append(holder := Recording(*paths))
    sent = holder.pick(names, "--sent", is_sent=True) if paths or names else holder.sent_beside()
    if sent is None:
        return None
    try:
        values = _for_each_polarization(sent.values, rows, "sent symbols", facts)
    except InputError as error:
        if paths or names:
            raise
        holder.contents.dropped.append(f"{sent.source} is not used. {error} Pick with --sent.")
        return None
    facts.append(f"Sent: {sent.source} of {holder.name}.")
    return values


def _read(options: Namespace, opened: list["Recording"]) -> TrackInput:
    from torchpol.recordings import instrument
    from torchpol.recordings.contents import inventory
    from torchpol.recordings.symbols import Recording

    paths = _expanded([options.file, *options.more_files])
    opened.append(recording := Recording(*paths, raw=_raw_layout(options, len(paths))))
    received = recording.pick(options.received, "--received")
    rows, length = received.values.shape
    kind = ", one polarization" * (rows == 1)
    facts = [f"Received: {received.source} of {recording.name}, {length:,} samples{kind}."]
    sample_rate = instrument.sample_rate(recording.contents, received.channels, length)
    symbol_rate = instrument.symbol_rate(recording.contents)
    sent, pilots = _read_sent(options, opened, rows, facts), None
    if sent is not None and sent.shape[1] == length and (sent == received.values).all():
        opened[0].contents.dropped.append(
            "The sent symbols are the received samples themselves, so no error can show."
        )
    if options.pilot_file:
        opened.append(Recording(options.pilot_file))
        pilots = opened[-1].pick([], "", is_sent=True, fewest=2).values
        pilots = _for_each_polarization(pilots, rows, "pilots", facts)
    for each in opened:
        facts += each.contents.notes
        if unused := each.unused():
            facts.append(f"Not used of {each.name}: {inventory(unused)}.")
    warnings = [note for each in opened for note in each.contents.dropped]
    return TrackInput(received.values, sent, pilots, sample_rate, symbol_rate, facts, warnings)


def read_input(options: Namespace) -> TrackInput:
    if options.file is None:
        if len(options.sent_file or []) < 2:
            raise InputError("track needs a FILE of received samples, before the options.")
        options.file = options.sent_file.pop()  # as in: --sent-file tx.npy rx.npy
    opened: list[Recording] = []
    try:
        return _read(options, opened)
    except InputError as error:
        dropped = [note for each in opened for note in each.contents.dropped]
        raise InputError("\n".join([str(error), *dropped])) from error
