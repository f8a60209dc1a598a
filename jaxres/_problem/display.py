"""Summaries as HTML, for a notebook."""

from collections.abc import Collection, Sequence
from html import escape

_CELL = "text-align: left; vertical-align: top; padding: 0.15em 0.7em"
_FAILED = "background: rgba(220, 50, 50, 0.22)"  # Translucent, to read on a light theme and on a dark one.


def html_table(title: str, batch: tuple[int, ...], rows: Sequence[Sequence[str]], failed: Collection[str]) -> str:
    """Each row starts with its name, and is shaded if that is in `failed`. A short row's last cell spans the rest."""
    columns, lines = max(map(len, rows)), []
    for name, *texts in rows:
        cells = [f'<td style="{_CELL}; white-space: nowrap">{escape(text)}</td>' for text in texts[:-1]]
        cells.append(f'<td colspan="{columns - len(texts)}" style="{_CELL}">{escape(texts[-1])}</td>')
        shade = f' style="{_FAILED}"' if name in failed else ""
        lines.append(f'<tr{shade}><th style="{_CELL}">{escape(name)}</th>{"".join(cells)}</tr>')
    heading = f"<b>{escape(title)}</b>" + (f", a batch of shape {batch}" if batch else "")
    caption = f'<caption style="caption-side: top; {_CELL}">{heading}</caption>'
    return "\n".join(['<table style="margin-left: 0; border-collapse: collapse">', caption, *lines, "</table>"])
