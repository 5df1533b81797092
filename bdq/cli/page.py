"""The parts of a self-contained web page."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: white; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
img { width: 100%; max-width: 60rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2rem } h3 { font-size: 1.05rem }
.headline { background: #eef4f9; padding: .75rem 1rem .75rem 2rem; border-radius: .4rem }
.warnings { background: #fdf1e3; padding: .75rem 1rem .75rem 2rem; border-radius: .4rem } .miss { color: #b3400b }
summary { cursor: pointer; font-weight: 600; margin: 1rem 0 } th { vertical-align: bottom } table { font-size: .85rem }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
td { white-space: nowrap } th, td { padding: .2rem .45rem; text-align: right; border-bottom: 1px solid #d8dee5 }
"""


def bullets(lines: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def warnings(lines: Sequence[str]) -> str:
    return "<h2>Warnings</h2>" + bullets(lines, "warnings") if lines else ""


def picture(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="{source}">'


def table(headings: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in headings)
    return f'<div class="scroll"><table><tr>{head}</tr>{"".join(rows)}</table></div>'


def whole(title: str, *sections: str) -> str:
    body = "\n".join(sections)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""
