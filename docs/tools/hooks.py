"""MkDocs hooks that make an offline site from pages that are written for a repository host."""

import json
import posixpath
import re
import shutil
from pathlib import Path

import labs
import reference
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

LINK = re.compile(r"(?<=\]\()([^)#\s:]+)(?=(?:#[^)]*)?\))")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".yml": "yaml", ".toml": "toml", ".c": "c", ".txt": "text", "": "text"}
OUTSIDE = "repository"  # the site's folder for what the pages link to outside docs/
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
# A `math` block is one equation. It ends with `\qquad \text{(N)}` if it has a number.
EQUATION = re.compile(r"^```math\n([^`]*?)(?:\\qquad \\text\{(\(\w+\))\})?\n```", re.MULTILINE)
INLINE_MATH = re.compile(r"\$`([^`]+)`\$")


def on_pre_build(config: MkDocsConfig) -> None:
    """Copy agents/ to a folder with its import name, because mkdocstrings finds a package by its folder's name."""
    root = Path(config.docs_dir).parent
    copy = root / "build" / "sources" / "ffmpcc_agents"
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(root / "agents", copy, ignore=shutil.ignore_patterns("__pycache__"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages outside docs/, the generated pages, the labs, and every file that a page links to."""
    docs = Path(config.docs_dir)
    root = docs.parent

    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    def site_path(target: Path) -> str:
        """Return where a file or folder of the repository is in the site. A source file becomes a page."""
        name = target.relative_to(root).as_posix()
        if name in ROOT_PAGES:
            return ROOT_PAGES[name]
        if target in labs.NOTEBOOKS:
            return f"labs/{target.stem}.md"
        if target.is_relative_to(docs) and files.get_file_from_path(uri := target.relative_to(docs).as_posix()):
            return uri
        uri = f"{OUTSIDE}/{name}{'.md' if target.is_dir() or target.suffix in LANGUAGES else ''}"
        if not files.get_file_from_path(uri):
            if target.is_dir():
                inside = sorted(path for path in target.iterdir() if not path.name.startswith((".", "__")))
                rows = [f"- [`{path.name}`]({_relative(site_path(path), uri)})\n" for path in inside]
                add(uri, f"# {name}/\n\n{''.join(rows)}")
            elif target.suffix in LANGUAGES:
                add(uri, f"# {name}\n\n`````{LANGUAGES[target.suffix]}\n{target.read_text('utf-8')}\n`````\n")
            else:
                add(uri, target.read_bytes())
        return uri

    def relinked(source: Path, uri: str) -> str:
        """Return a page with its links pointing into the site. A dead link stays as it is, for MkDocs to report."""

        def moved(link: re.Match[str]) -> str:
            target = (source.parent / link[0]).resolve()
            return _relative(site_path(target), uri) if target.exists() and target.is_relative_to(root) else link[0]

        return LINK.sub(moved, source.read_text("utf-8"))

    for file in files.documentation_pages():
        file.content_string = relinked(docs / file.src_uri, file.src_uri)
    for name, uri in ROOT_PAGES.items():
        add(uri, relinked(root / name, uri))
    for generated in (reference.pages(), *map(labs.site_files, labs.NOTEBOOKS)):
        for uri, content in generated.items():
            add(uri, content)
    for file in files:
        if file.src_uri.startswith(f"{OUTSIDE}/"):
            file.inclusion = InclusionLevel.NOT_IN_NAV
    return files


def _relative(target: str, page: str) -> str:
    return posixpath.relpath(target, posixpath.dirname(page) or ".")


def on_page_markdown(markdown: str, **_: object) -> str:
    """Turn LaTeX into MathML, which browsers draw with no script and no font from the network."""

    def equation(found: re.Match[str]) -> str:
        return f'<div class="equation">{convert(found[1], display="block")}<span>{found[2] or ""}</span></div>'

    return INLINE_MATH.sub(lambda found: f"<span>{convert(found[1])}</span>", EQUATION.sub(equation, markdown))


def on_page_content(html: str, page: Page, **_: object) -> str:
    """In the reference, make a link of each page that a docstring names."""
    if not page.file.src_uri.startswith("reference/"):
        return html
    return re.sub(r"<code>docs/([\w-]+)\.md</code>", r'<a href="../\1.html">\g<0></a>', html)


def on_post_build(config: MkDocsConfig) -> None:
    """Make the search work from the disk, where a page may load scripts but may not fetch files or start workers."""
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
