"""Prints the versions that check-environment installs: python versions.py minimums|newest-python"""

import os
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"
ASK_VERSION = "import ensurepip, sys; v = sys.version_info; v[3] == 'final' and print(*v[:3])"


def minimums(project):
    """Pins the base dependencies and the slurm extra to their lower bounds."""
    for requirement in project["dependencies"] + project["optional-dependencies"]["slurm"]:
        bound = re.match(r"([\w.-]+).*>=\s*([\d.]+)", requirement)
        if not bound:
            sys.exit(f"{requirement} declares no minimum version.")
        yield f"{bound[1]}=={bound[2]}"


def pythons():
    """The released Pythons on the PATH and in pyenv that can make an environment, by version."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    paths = (path for folder in folders for path in folder.glob("python3.*"))
    found = {sys.version_info[:3]: sys.executable}
    for path in paths:
        if re.fullmatch(r"python3\.\d\d", path.name):
            # A pyenv shim fails unless its version is selected.
            with suppress(OSError, subprocess.CalledProcessError):
                answer = subprocess.check_output(
                    [path, "-c", ASK_VERSION], stderr=subprocess.DEVNULL
                )
                found.setdefault(tuple(map(int, answer.split())), path)
    return found


if __name__ == "__main__":
    if sys.argv[1] == "minimums":
        print(*minimums(tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]), sep="\n")
    else:
        print(max(pythons().items())[1])
