"""Where the packaged config lies, and what it offers."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# An installed package holds conf/; a checkout has it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def group_options(group: str, folders: list[Path]) -> dict[str, Path]:
    paths = (path for folder in [*folders, CONF] for path in sorted(folder.glob(f"{group}/*.yaml")))
    return {path.stem: path for path in paths}
