"""The docs site, built from a small repository of its own."""

import logging
import shutil
from pathlib import Path

import pytest

config = pytest.importorskip("mkdocs.config")
build = pytest.importorskip("mkdocs.commands.build").build
exceptions = pytest.importorskip("mkdocs.exceptions")

ROOT = Path(__file__).parents[1]
FILES = {
    "README.md": "# Front\n\n## Citing\n\n[A page](docs/page.md#a-step-μ), [all](notebooks)",
    "docs/page.md": "# Page\n\n## A step, μ\n\n[Cite](../README.md#citing) `f[0](x)`\n\n",
    "docs/unlisted.md": "# Unlisted\n\n[Its source](../.ci/script.py)",
    "notebooks/tour.ipynb": '{"cells": [{"cell_type": "markdown", "source": ["# Tour"]}]}',
    ".ci/script.py": "print('<b>')",
}


def built(folder, added=""):
    for name, text in (FILES | {"docs/page.md": FILES["docs/page.md"] + added}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    for name in ("mkdocs.yml", "docs/hooks.py", "docs/doctests.py"):
        shutil.copy(ROOT / name, folder / name)
    build(config.load_config(str(folder / "mkdocs.yml")))
    return lambda name: (folder / "site" / name).read_text("utf-8")


def test_links_that_work_in_the_repository_work_on_the_site(tmp_path):
    page = built(tmp_path)
    assert 'href="index.html#citing"' in page("page.html")
    assert "f[0](x)" in page("page.html")
    assert 'href="unlisted.html"' in page("index.html")
    assert 'href="notebooks/tour.ipynb.html"' in page("repository/notebooks.html")
    assert 'href="repository/_ci/script.py.html"' in page("unlisted.html")
    assert "&lt;b&gt;" in page("repository/_ci/script.py.html")


@pytest.mark.parametrize(
    "link", ["gone.md", "../gone.py", "index.md", "../README.md#gone", "#gone"]
)
def test_a_broken_link_fails_the_build(tmp_path, caplog, link):
    with caplog.at_level(logging.WARNING, "mkdocs"), pytest.raises(exceptions.Abort):
        built(tmp_path, f"[broken]({link})")
    assert link.removeprefix("../README.md") in caplog.text
