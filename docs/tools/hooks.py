"""MkDocs hooks that make a site of pages written for a repository host, and add the generated reference."""

import json
import posixpath
import re
from pathlib import Path

import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

LINK = re.compile(r"(?<=\]\()([^)#\s:]+)(?=(?:#[^)]*)?\))")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml", ".c": "c", ".txt": "text", "": "text"}
OUTSIDE = "repository"  # the site's folder for what the pages link to outside docs/


def on_files(files: Files, config: MkDocsConfig) -> Files:
    docs = Path(config.docs_dir)
    root, generated = docs.parent, reference.pages()

    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    def brought_in(target: Path) -> str:
        """Where a file or a folder of the repository is in the site. Source becomes a page, and the rest a download."""
        if target == root / "README.md":
            return "index.md"
        if target.is_relative_to(docs) and files.get_file_from_path(uri := target.relative_to(docs).as_posix()):
            return uri
        name = target.relative_to(root).as_posix()
        uri = f"{OUTSIDE}/{name}{'.md' if target.is_dir() or target.suffix in LANGUAGES else ''}"
        if not files.get_file_from_path(uri):
            if target.is_dir():
                inside = sorted(path for path in target.iterdir() if not path.name.startswith((".", "__")))
                rows = [f"- [`{path.name}`]({_relative(brought_in(path), uri)})\n" for path in inside]
                add(uri, f"# {name}/\n\n{''.join(rows)}")
            elif target.suffix in LANGUAGES:
                add(uri, f"# {name}\n\n`````{LANGUAGES[target.suffix]}\n{target.read_text('utf-8')}\n`````\n")
            else:
                add(uri, target.read_bytes())
        return uri

    def relinked(source: Path, uri: str) -> str:
        """A link to nothing stays as it is, for MkDocs to report."""

        def moved(link: re.Match[str]) -> str:
            target = (source.parent / link[0]).resolve()
            return _relative(brought_in(target), uri) if target.exists() and target.is_relative_to(root) else link[0]

        return LINK.sub(moved, source.read_text("utf-8"))

    written = [file.src_uri for file in files.documentation_pages()]
    for file in files.documentation_pages():
        file.content_string = relinked(docs / file.src_uri, file.src_uri)
    home = relinked(root / "README.md", "index.md")
    add("index.md", home)
    for uri, text in generated.items():
        add(uri, text)

    # In the order of the README's table of pages, and then those that it leaves out.
    listed = [uri for uri in LINK.findall(home.partition("\n## Docs\n")[2]) if uri in written]
    order = [uri for uri in dict.fromkeys([*listed, *written]) if uri != "reference.md"]
    config.nav = [{"Home": "index.md"}, *order, {"Reference": [{"Overview": "reference.md"}, *generated]}]
    for file in files:
        if file.src_uri.startswith(f"{OUTSIDE}/"):
            file.inclusion = InclusionLevel.NOT_IN_NAV
    return files


def _relative(target: str, page: str) -> str:
    return posixpath.relpath(target, posixpath.dirname(page) or ".")


def on_post_build(config: MkDocsConfig) -> None:
    """A page that is opened from the disk may neither fetch a file nor start a worker from one. It may load scripts."""
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    worker = next(site.glob("assets/javascripts/workers/search.*.js")).read_text("utf-8")
    (site / "search/on_disk.js").write_text(
        'if (location.protocol === "file:") window.Worker = class extends Worker {\n'
        f"  constructor() {{ super(URL.createObjectURL(new Blob([{json.dumps(worker)}]))) }}\n"
        "}\n",
        "utf-8",
    )
