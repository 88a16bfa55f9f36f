"""Imports run one way, also those inside functions."""

import graphlib
import subprocess
import sys
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[1]


def test_packages_import_in_their_order():
    # In this process, it would silence every logger.
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_no_modules_import_each_other_in_a_circle():
    imports = grimp.build_graph("torchpol", cache_dir=None)
    needs = {name: imports.find_modules_directly_imported_by(name) for name in imports.modules}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("torchpol.core.errors") < order.index("torchpol.cli.main")
