"""Makes a site of pages that are written to be read in the repository.

README.md becomes the front page, and each notebook, source file or folder that a page links to
gets a page of its own. MkDocs then checks every link and anchor.
"""

import json
import logging
import posixpath
import re
from collections.abc import Callable
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

log = logging.getLogger("mkdocs.hooks")

CODE = r"(?P<ticks>`+).+?(?P=ticks)"
LINK = re.compile(rf"{CODE}|\]\((?![a-z]+:)(?P<path>[^)#\s]+)(?P<anchor>[^)]*)\)", re.DOTALL)
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".toml": "toml"}
DOWNLOADS = (".csv", ".json", ".pdf", ".png", ".svg")
WITH_PUBLIC_METHODS = ("Tracker", "Window")
UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"


def _fenced(code: str, language: str) -> str:
    fence = "`" * max([3, *(len(ticks) + 1 for ticks in re.findall("`+", code))])
    return f"{fence}{language}\n{code.rstrip()}\n{fence}"


def _notebook(path: Path) -> str:
    cells = json.loads(path.read_text("utf-8"))["cells"]
    texts = (("".join(cell["source"]), cell["cell_type"] == "code") for cell in cells)
    first, *rest = (_fenced(text, "python") if is_code else text for text, is_code in texts)
    return "\n\n".join([first, f"To see its output, run `notebooks/{path.name}`.", *rest])


def _api_reference(root: Path) -> str:
    source = (root / "torchpol" / "__init__.py").read_text("utf-8")
    names = re.findall(r'"(\w+)"', source.partition("__all__ = [")[2].partition("]")[0])
    functions_first = sorted(names, key=lambda name: name[0].isupper())
    no_methods = "    options: {members: false}\n"
    return "".join(
        f"\n::: torchpol.{name}\n" + no_methods * (name not in WITH_PUBLIC_METHODS)
        for name in functions_first
    )


class Site:
    """Paths are those of the repository; an address is a path on the site."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.pages: dict[str, str | None] = {}  # by path; None if it is served as it is

    def address(self, path: str) -> str:
        if path == "README.md":
            return "index.md"
        if path.startswith("docs/") and path.endswith((".md", *DOWNLOADS)):
            return path.removeprefix("docs/")
        # Web servers, like MkDocs, often leave out hidden folders.
        visible = f"repository/{path}".replace("/.", "/_")
        return visible if path.endswith(DOWNLOADS) else f"{visible}.md"

    def _markdown(self, path: str) -> str:
        file = self.root / path
        if file.is_dir():
            names = sorted(each.name for each in file.iterdir())
            listed = (name for name in names if not name.startswith((".", "__pycache__")))
            return f"# `{path}`\n\n" + "".join(f"- [`{name}`]({name})\n" for name in listed)
        if file.suffix == ".ipynb":
            return _notebook(file)
        text = file.read_text("utf-8")
        if file.suffix == ".md":
            return text + (_api_reference(self.root) if path == "docs/api.md" else "")
        return f"{UNSEARCHED}# `{path}`\n\n{_fenced(text, LANGUAGES.get(file.suffix, 'text'))}"

    def _relinker(self, path: str) -> Callable[[re.Match], str]:
        folder = path if (self.root / path).is_dir() else posixpath.dirname(path)

        def relink(match: re.Match) -> str:
            if not match["path"]:
                return match[0]
            target = posixpath.normpath(posixpath.join(folder, match["path"]))
            if target.startswith(("../", "/")) or not (self.root / target).exists():
                log.warning(f"{path} links to {match['path']}, which is not in the repository.")
                return match[0]
            self.add(target)
            link = posixpath.relpath(self.address(target), posixpath.dirname(self.address(path)))
            return f"]({link}{match['anchor']})"

        return relink

    def add(self, path: str) -> None:
        """With all that it links to."""
        if path not in self.pages:
            self.pages[path] = None
            if not path.endswith(DOWNLOADS):
                self.pages[path] = LINK.sub(self._relinker(path), self._markdown(path))

    def found(self, pattern: str) -> list[str]:
        """In the order in which README.md's last links name them; any others follow."""
        front = (self.root / "README.md").read_text("utf-8")
        paths = sorted(path.relative_to(self.root).as_posix() for path in self.root.glob(pattern))
        return sorted(paths, key=lambda path: front.rfind(f"]({path})") % len(front))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = Site(Path(config.docs_dir).parent)
    manual, notebooks = site.found("docs/*.md"), site.found("notebooks/*.ipynb")
    in_menu = ["README.md", *manual, *notebooks]
    for path in in_menu:
        site.add(path)
    for path, text in site.pages.items():
        if replaced := files.get_file_from_path(address := site.address(path)):
            files.remove(replaced)
        content = (site.root / path).read_bytes() if text is None else text
        inclusion = InclusionLevel.INCLUDED if path in in_menu else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, address, content=content, inclusion=inclusion))
    config.nav = [
        {"Overview": "index.md"},
        *map(site.address, manual),
        {"Notebooks": list(map(site.address, notebooks))},
    ]
    return files
