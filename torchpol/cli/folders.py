"""Output folders."""

import itertools
import time
from pathlib import Path

from torchpol.core.errors import InputError

OWN_FILES = ("results.csv", "report.html", "config.yaml", "versions.json")


def new_folder(name: str) -> Path:
    """Makes a folder under outputs/ that no other process has."""
    stem = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
    for number in itertools.count(1):
        folder = Path("outputs", stem if number == 1 else f"{stem}_{number}")
        folder.parent.mkdir(exist_ok=True)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def check_nothing_is_overwritten(folder: Path, names: tuple[str, ...] = OWN_FILES) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder} already holds {name}. Choose another folder.")


def check_holds_no_outputs(folder: Path) -> None:
    """For outputs whose file names follow the trackers'."""
    endings = (".npz", ".png", *OWN_FILES)
    found = [path.name for path in folder.glob("*") if path.name.endswith(endings)]
    check_nothing_is_overwritten(folder, tuple(found))
