"""The pages of the reference, as Markdown."""

import enum
import re
import textwrap
from typing import Any

import entries
import typer
from entries import REQUIRED, Entry, Row
from pydantic import BaseModel

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.cli import app


def pages() -> dict[str, str]:
    """By their place in the site."""
    return {
        "reference/ffmpcc_env.md": _page("ffmpcc_env", "The environment.", entries.of_package(ffmpcc_env)),
        "reference/ffmpcc_agents.md": _page(
            "ffmpcc_agents", "What flies in it.", [*entries.of_package(ffmpcc_agents), *entries.of_layer()]
        ),
        "reference/settings.md": _page(
            "Scenario settings",
            "Every key of a [scenario](../scenarios.md), in a file or as an argument of `Scenario`.",
            entries.of_settings(),
        ),
        "reference/options.md": _page(
            "Policy options",
            "The options of `ffmpcc_agents.make(name, ...)`, for each [policy](../policies.md) that takes any.",
            [*entries.of_policies(), *entries.of_extending()],
        ),
        "reference/commands.md": _commands(),
    }


def _page(title: str, lead: str, listed: list[Entry]) -> str:
    return "\n\n".join([f"# {title}", lead, *map(_section, listed)]) + "\n"


def _section(entry: Entry) -> str:
    parts = [f"{'#' * entry.level} `{entry.title}`"]
    if entry.signature and "/" not in entry.title:  # an id of Gymnasium's is not called
        lines = textwrap.fill(entry.signature, 76, subsequent_indent="    ")
        parts.append(f"```python\n{lines}\n```")
    parts.append(_prose(entry.text))
    if arguments := [(_name(row), _default(row), _meaning(row)) for row in entry.rows if row.argument]:
        parts.append(_table(("name", "default", "meaning"), arguments))
    if attributes := [(_name(row), _meaning(row)) for row in entry.rows if not row.argument]:
        parts.append(_table(("attribute", "meaning"), attributes))
    return "\n\n".join(parts)


def _prose(text: str) -> str:
    """A docstring's own headings must not divide the page, and a page that it names becomes a link."""
    text = re.sub(r"^#+ (.*)", r"**\1.**", text, flags=re.MULTILINE)
    text = re.sub(r"^(?![- ])(.+)\n(?=- )", r"\1\n\n", text, flags=re.MULTILINE)
    return re.sub(r"`docs/([\w-]+\.md)`", r"[\g<0>](../\1)", text)


def _name(row: Row) -> str:
    return f'`{row.name}`{{style="white-space: nowrap"}}'


def _meaning(row: Row) -> str:
    return _prose(row.split_default()[0])  # the table has the code's own default


def _default(row: Row) -> str:
    value = row.default
    if value is REQUIRED:
        return "" if row.name.startswith("*") else "required"
    if isinstance(value, BaseModel):
        return "each key's own"
    if repr(value) == "<factory>":
        return "optional"
    shown = f"{value:.6g}" if isinstance(value, float) else str(value) if isinstance(value, enum.Enum) else repr(value)
    return f'`{shown}`{{style="white-space: nowrap"}}'


def _table(titles: tuple[str, ...], rows: list[Any]) -> str:
    escaped = [[re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", cell) for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in (titles, ["---"] * len(titles), *escaped))


def _commands() -> str:
    group: Any = typer.main.get_command(app)
    parts = ["# Commands", "What `ffmpcc COMMAND --help` prints."]
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"ffmpcc {name}", terminal_width=90)
        parts += [f"## `{name}`", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts) + "\n"
