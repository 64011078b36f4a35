"""The frame of every report. Users' text reaches the page escaped, or as JSON that scripts set as text."""

import html
import json
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

HERE = Path(__file__).parent
# The browser itself then refuses any request.
POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


def chart_text(text: object) -> str:
    """Plotly reads some HTML in its labels."""
    return html.escape(str(text), quote=False)


def page(title: str, body: str, data: dict[str, Any], scripts: tuple[str, ...]) -> str:
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    own = "\n".join((HERE / name).read_text(encoding="utf-8") for name in scripts)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{html.escape(title)}</title>
<style>{(HERE / "report.css").read_text(encoding="utf-8")}</style></head>
<body><h1>{html.escape(title)}</h1>
{body}
<div id="charts"></div>
<script type="application/json" id="data">{payload}</script>
<script>{get_plotlyjs()}</script>
<script>{own}</script>
</body></html>
"""
