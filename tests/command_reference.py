"""Writes the generated part of docs/reference/commands.md from the commands' own help: `make docs`."""

import re
import textwrap
from collections import Counter

import typer

from hil.cli import PURPOSES, app
from tests.paths import ROOT

PAGE = ROOT / "docs/reference/commands.md"
MARK = "<!-- `make docs` writes the rest of this page from the commands' help. -->\n"


def leaves(command, name):
    """Each command that can be run, with its whole name."""
    below = getattr(command, "commands", {})
    return [leaf for key, item in below.items() for leaf in leaves(item, f"{name} {key}")] or [(name, command)]


def wrapped(text, indent=""):
    return textwrap.fill(text, 120, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False)


def options(command):
    return [parameter for parameter in command.params if parameter.param_type_name == "option"]


def value_name(parameter):
    return parameter.metavar or parameter.name.upper()


def entry(option):
    flags = ", ".join([*sorted(option.opts, key=len), *option.secondary_opts])
    value = "" if option.is_flag else f" {value_name(option)}"
    default = option.show_default if isinstance(option.show_default, str) else option.default
    shown = f" Default: {getattr(default, 'value', default)}." if default else ""
    return wrapped(f"- `{flags}{value}`: {option.help}{shown}", "  ")


def section(name, command, shared):
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    usage = [value_name(item) if item.required else f"[{value_name(item)}]" for item in arguments]
    usage += [f"{item.opts[0]} {value_name(item)}" for item in options(command) if item.required]
    text = " ".join(re.sub(r"Example: .*", "", command.help, flags=re.DOTALL).split())
    own = [entry(item) for item in options(command) if entry(item) not in shared]
    common = ", ".join(f"`{item.opts[0]}`" for item in options(command) if entry(item) in shared)
    parts = [f"### {name}", wrapped(f"`{' '.join([name, *usage])}`. {text}"), "\n".join(own)]
    return [*filter(None, parts), wrapped(f"Shared options: {common}.")]


def generated():
    commands = typer.main.get_command(app).commands
    groups = {
        purpose: [leaf for name in names for leaf in leaves(commands[name], f"smec {name}")]
        for purpose, names in PURPOSES.items()
    }
    uses = Counter(entry(item) for group in groups.values() for _, command in group for item in options(command))
    shared = sorted(text for text, count in uses.items() if count > 1)
    parts = ["## Shared options", "\n".join(shared)]
    for purpose, group in groups.items():
        parts += [f"## {purpose}", *(part for name, command in group for part in section(name, command, shared))]
    return "\n" + "\n\n".join(parts) + "\n"


def current_page():
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + generated()


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
