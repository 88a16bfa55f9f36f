"""Says which flags of `track` had no effect, and keeps the cause of an error in sight."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchpol.core.errors import InputError

if TYPE_CHECKING:
    from torchpol.recordings.recording import Session
    from torchpol.report.signal_report import Shown

PILOTS, FRAME, TRAINING = 16, 1016, 2048


@contextmanager
def told_on_error(facts: list[str], warnings: list[str]) -> Iterator[None]:
    """An error is often the result of an earlier guess, or of something that was dropped."""
    try:
        yield
    except InputError as error:
        raise InputError("\n".join([str(error), *warnings, "", "Until then:", *facts])) from error


def about_flags(options: Namespace, session: "Session", shown: list["Shown"]) -> list[str]:
    from torchpol.recordings.alignment import pilots_recur

    aided = [each for each in shown if not each.tracked.is_blind]
    own, unused = session.own_pilots, {}
    if not aided:
        given = {
            "--pilot-file": own is not None,
            "--pilots": options.pilots != PILOTS,
            "--frame": options.frame != FRAME,
        }
        unused = {flag: "no receiver here takes pilots" for flag in given if given[flag]}
    elif own is not None and options.pilots not in (PILOTS, own.shape[1]):
        unused["--pilots"] = f"--pilot-file holds {own.shape[1]}"
    if options.training != TRAINING and (session.waveform is None or not aided):
        unused["--training"] = "it is for the receivers for PMD, on a raw capture"
    if options.warmup is not None and len(aided) == len(shown):
        unused["--warmup"] = "no receiver here is blind"
    notes = [f"{flag} is not used: {reason}." for flag, reason in unused.items()]
    is_lost = not all(each.quality.summary["locked"] for each in aided)
    if is_lost and own is not None and not pilots_recur(session.received, own, session.frame):
        notes.append(
            f"The pilots of --pilot-file do not recur every {session.frame} symbols. They are "
            "other pilots, or conjugated, or --frame is wrong."
        )
    return notes
