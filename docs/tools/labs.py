"""Run the labs, and turn them into pages of the site.

`python docs/tools/labs.py` runs each notebook as it is handed out, with its exercises undone, and saves it with its
outputs in build/labs/. A lab that has not been run since its last edit appears in the site without outputs.
"""

import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXECUTED = ROOT / "build" / "labs"


def run(path: Path) -> None:
    """Run a notebook in an empty folder, and save it with its outputs."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    EXECUTED.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, EXECUTED / path.name)


def site_files(path: Path) -> dict[str, str | bytes]:
    """Return a lab's page, its figures and the notebook to download, by their paths in the site."""
    cells = nbformat.read(path, 4).cells
    if (EXECUTED / path.name).exists():
        executed = nbformat.read(EXECUTED / path.name, 4).cells
        if [cell.source for cell in executed] == [cell.source for cell in cells]:
            cells = executed
    files: dict[str, str | bytes] = {f"labs/{path.name}": path.read_bytes()}
    parts = []
    for cell in cells:
        if cell.cell_type == "markdown":
            parts.append(re.sub(r"\$\$(.*?)\$\$", r"```math\n\1\n```", cell.source))
        else:
            parts.append(f"```python\n{cell.source}\n```")
        printed = "".join(output.text for output in cell.get("outputs", []) if output.get("name") == "stdout")
        shown = [output.data for output in cell.get("outputs", []) if "data" in output]
        for data in shown:
            if "image/png" in data:
                figure = f"{path.stem}-{len(files)}.png"
                files[f"labs/{figure}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that the code above draws]({figure})")
            else:
                printed += data["text/plain"]
        if printed.strip():
            parts.append(f"```{{.text .output}}\n{printed.rstrip()}\n```")
    parts.insert(1, f"[Download the notebook]({path.name}){{.md-button download}}")
    return files | {f"labs/{path.stem}.md": "\n\n".join(parts)}


if __name__ == "__main__":
    for lab in NOTEBOOKS:
        print(f"Running {lab.name}", flush=True)
        run(lab)
