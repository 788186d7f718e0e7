"""A `Report` as one HTML file that needs no network, with its figures and sounds beside it."""

import base64
import io
import math
import warnings
import wave
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from torchpc import __version__
from torchpc.analysis.report import Part, Report
from torchpc.data.files.writing import write_bytes, write_text

STYLE = """
:root { color-scheme: light dark; --ink: #1c2128; --paper: #fff; --faint: #57606a; --rule: #d0d7de;
        --yes: #116329; --no: #b3261e; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e6edf3; --paper: #14181d; --faint: #a5afba; --rule: #39414a;
          --yes: #6fdd8b; --no: #ff938a; } }
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid var(--rule); margin-top: 2.5rem; }
figure { margin: 1.5rem 0; overflow-x: auto; }
img { max-width: 100%; height: auto; background: #fff; border-radius: 6px; }
figcaption, footer { color: var(--faint); font-size: .9rem; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .3rem .9rem .3rem 0;
         border-bottom: 1px solid var(--rule); }
.yes { color: var(--yes); font-weight: 600; } .no { color: var(--no); font-weight: 600; }
pre { overflow-x: auto; } details, footer { margin-top: 2rem; }
"""
POLICY = "default-src 'none'; img-src data:; media-src data:; style-src 'unsafe-inline'"
DOTS_PER_INCH = 130


def write_report(report: Report, config: str, out: Path) -> None:
    """Write out/report.html, and each figure and sound as a file of its own."""
    body = "\n".join(_render(part, out) for part in report.parts)
    write_text(
        out / "report.html",
        f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(report.title)}</title><style>{STYLE}</style></head>
<body><h1>{escape(report.title)}</h1>
{body}
<details><summary>Configuration</summary><pre>{escape(config)}</pre></details>
<footer>torchpc {__version__}</footer></body></html>
""",
    )


def _render(part: Part, out: Path) -> str:
    if part.kind == "heading":
        return f"<h2>{escape(part.content)}</h2>"
    if part.kind == "text":
        return f"<p>{escape(part.content)}</p>"
    if part.kind == "table":
        content = _table(part.content)
    elif part.kind == "figure":
        source = _save(out / f"{part.name}.png", "image/png", _png(part.content))
        width = round(100 * part.content.get_figwidth())
        content = f'<img width="{width}" alt="{escape(part.caption or part.name)}" src="{source}">'
    else:
        source = _save(out / f"{part.name}.wav", "audio/wav", _wav(*part.content))
        content = f'<audio controls src="{source}"></audio>'
    return f"<figure>{content}<figcaption>{escape(part.caption)}</figcaption></figure>"


def _table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    head = "".join(f"<th>{escape(str(name))}</th>" for name in columns)
    body = "".join(f"<tr>{''.join(_cell(row.get(name)) for name in columns)}</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"


def _cell(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, bool):
        word = "yes" if value else "no"
        return f'<td class="{word}">{word}</td>'
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "<td></td>"
    if isinstance(value, float):
        value = f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return f"<td>{escape(str(value))}</td>"


def _save(path: Path, media_type: str, content: bytes) -> str:
    write_bytes(path, content)
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The default font lacks some scripts; the report's tables still show such names.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=DOTS_PER_INCH, facecolor="white")
    return buffer.getvalue()


def _wav(samples: np.ndarray, rate: int) -> bytes:
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setnchannels(1)
        file.setsampwidth(2)
        file.setframerate(rate)
        file.writeframes((samples.clip(-1, 1) * 32767).astype("<i2").tobytes())
    return buffer.getvalue()
