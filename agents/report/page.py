"""The HTML page around every report, with its style sheet, scripts and data inlined.

Text from users is either escaped, or passed as JSON that the scripts insert as plain text, so it cannot add markup.
"""

import html
import json
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

HERE = Path(__file__).parent
# With this content security policy, the browser itself refuses any network request.
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def chart_text(text: object) -> str:
    """Escape text for a chart's label, because Plotly interprets some HTML tags in labels."""
    return html.escape(str(text), quote=False)


def page(title: str, body: str, data: dict[str, Any], scripts: tuple[str, ...]) -> str:
    """Return a complete page. `body` must be safe HTML, and the `scripts` (files in this folder) can read `data`."""
    payload = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    own = "\n".join((HERE / name).read_text(encoding="utf-8") for name in scripts)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">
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
