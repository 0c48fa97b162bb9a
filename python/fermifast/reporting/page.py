"""The page and its building blocks. Every piece of text passes through `escape` here."""

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any

from matplotlib.figure import Figure

from ..comparison.wording import Listing
from ..figures._style import png


@dataclass(frozen=True)
class Section:
    """A titled part of the page. `body` is HTML made with the functions of this module."""

    anchor: str
    title: str
    body: str


def asset(name: str) -> str:
    """A file that ships beside this module."""
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def paragraph(text: str) -> str:
    """A line of explanation."""
    return f'<p class="note">{escape(text)}</p>'


def cards(numbers: Iterable[tuple[str, str, str]]) -> str:
    """Headline numbers, each as (name, value, remark)."""
    items = (
        f'<div class="card"><span>{escape(name)}</span><b>{escape(value)}</b>'
        f"<small>{escape(remark)}</small></div>"
        for name, value, remark in numbers
    )
    return f'<div class="cards">{"".join(items)}</div>'


def picture(figure: Figure, caption: str, narrow: bool = False) -> str:
    """A figure, embedded, with its caption. A wide one fills a row of a `grid`, unless `narrow`."""
    width = figure.get_figwidth()
    source = "data:image/png;base64," + base64.b64encode(png(figure, 150)).decode()
    image = f'<img src="{source}" width="{round(100 * width)}" alt="{escape(caption.split(". ")[0])}">'
    kind = "wide" if width > 6.5 and not narrow else "narrow"
    return f'<figure class="{kind}">{image}<figcaption>{escape(caption)}</figcaption></figure>'


def listing(table: Listing) -> str:
    """A small, fixed table."""
    header = "".join(f"<th>{escape(cell)}</th>" for cell in table.header)
    rows = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in table.rows
    )
    kind = "listing wide" if len(table.header) > 6 else "listing"
    return f'<div class="{kind}"><h3>{escape(table.title)}</h3><table><tr>{header}</tr>{rows}</table></div>'


def definitions(entries: Iterable[tuple[str, Sequence[str]]]) -> str:
    """Names with their lines of text; a long list is folded."""

    def value(lines: Sequence[str]) -> str:
        text = "<br>".join(map(escape, lines))
        return (
            f"<details><summary>{len(lines):,} entries</summary>{text}</details>" if len(lines) > 6 else text
        )

    return (
        "<dl>"
        + "".join(f"<dt>{escape(name)}</dt><dd>{value(lines)}</dd>" for name, lines in entries)
        + "</dl>"
    )


def bullets(title: str, lines: Iterable[str]) -> str:
    """A titled list, or nothing if it is empty."""
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<h3>{escape(title)}</h3><ul>{items}</ul>" if items else ""


def part(body: str) -> str:
    """Blocks that stay together, with room below."""
    return f'<div class="part">{body}</div>' if body else ""


def grid(blocks: Iterable[str]) -> str:
    """Blocks side by side, as far as they fit."""
    return f'<div class="grid">{"".join(blocks)}</div>'


def data_block(identifier: str, data: Any) -> str:
    """Data for the page's script. With no literal '<' in it, no name can close the element."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json" id="{escape(identifier)}">{text}</script>'


def document(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """The whole page. Its policy lets the browser run our one script and fetch nothing."""
    has_table = any(section.anchor == "sources" for section in sections)
    script = "".join(map(asset, ("close_up.js", "plots.js", "table.js"))) if has_table else ""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    links = "".join(f'<a href="#{escape(s.anchor)}">{escape(s.title)}</a>' for s in sections)
    body = "\n".join(
        f'<section id="{escape(s.anchor)}"><h2>{escape(s.title)}</h2>{s.body}</section>' for s in sections
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{asset("page.css")}</style>
</head>
<body>
<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p><nav>{links}</nav></header>
<main>
{body}
</main>
<script>{script}</script>
</body>
</html>
"""
