"""A self-contained HTML page. All text that goes into it is escaped."""

import base64
from html import escape

from torchpol.report.tables import Table

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
img { max-width: 100%; max-height: 75rem; display: block; margin: 1rem 0 }
pre { background: #f4f4f4; padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere }
.scroll { overflow-x: auto; margin: .4rem 0 1.2rem }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #e2e2e2; padding: .2rem 1.3rem .2rem 0; text-align: left;
         vertical-align: top; white-space: pre }
.prose td { white-space: normal; min-width: 6rem }
summary { font-weight: 600; cursor: pointer; margin-top: .5rem }
.warning { background: #fff3cd; border-left: 4px solid #b58100; padding: .6rem .9rem }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def image(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        width = int.from_bytes(png[16:20]) * 11 // 20
        self._parts.append(f'<img alt="{escape(description)}" width="{width}" src="{source}">')

    def table(self, table: Table, folded: bool = False, prose: bool = False) -> None:
        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "\n".join([row(table.header, "th"), *(row(line, "td") for line in table.lines)])
        self._parts.append(
            f"<details{'' if folded else ' open'}><summary>{escape(table.title)}</summary>"
            f'<div class="scroll{" prose" * prose}"><table>{body}</table></div></details>'
        )

    def html(self) -> str:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{escape(self._title)}</title><style>{STYLE}</style>"
        )
        body = "\n".join(self._parts)
        return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'
