"""Imports run one way, also those inside functions."""

import graphlib
from pathlib import Path

import grimp
from importlinter.cli import lint_imports

ROOT = Path(__file__).parents[1]


def test_packages_import_in_their_order():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_modules_import_each_other_in_a_circle():
    imports = grimp.build_graph("torchpol", cache_dir=None)
    needs = {name: imports.find_modules_directly_imported_by(name) for name in imports.modules}
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("torchpol.core.errors") < order.index("torchpol.cli.main")
