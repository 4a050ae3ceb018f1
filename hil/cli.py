"""The `smec` command."""

import importlib
import pkgutil
import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hil import commands
from hil.output import console
from protocol.base.errors import SmecError
from protocol.base.priority import collect_garbage_seldom, use_one_math_thread

ANYWHERE = ("--quiet", "-q", "--verbose", "-v")  # These may also follow the command.
PURPOSES = {
    "Plan a task or a mission": ("plan", "capacity"),
    "Fly a plan and read the results": ("demo", "run", "report", "import-meter"),
    "Test the paper's models": ("calibrate", "fit", "reproduce"),
    "Compare strategies and vary parameters": ("compare", "sweep"),
    "Set up a bench of boards": ("init", "deploy", "doctor", "keys"),
    "Try the codec on one image": ("compress", "decompress"),
}


class ByPurpose(TyperGroup):
    """Lists the commands under the headings of `PURPOSES`, each with the first paragraph of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:  # Their classes differ between releases of typer.
        width = max(map(len, self.commands))
        for purpose, names in PURPOSES.items():
            with formatter.section(purpose):
                helps = {name: self.commands[name].help or "" for name in names}
                formatter.write_dl([(name.ljust(width), text.partition("\n\n")[0]) for name, text in helps.items()])


app = typer.Typer(
    cls=ByPurpose,
    epilog="To begin, try `smec demo`. `smec COMMAND --help` gives a command's options and an example.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 120},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"smec-testbed {version('smec-testbed')}")
        raise typer.Exit


@app.callback()
def _options(
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only results and warnings.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print each step.")] = False,
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Plan, run and measure distributed image compression on a ring of satellites."""
    console.verbosity = -1 if quiet else int(verbose)


for _module in pkgutil.iter_modules(commands.__path__):
    importlib.import_module(f"{commands.__name__}.{_module.name}").register(app)


def main() -> None:
    use_one_math_thread()
    collect_garbage_seldom()
    words = sys.argv[1:]
    end = words.index("--") if "--" in words else len(words)
    words[:end] = sorted(words[:end], key=lambda word: word not in ANYWHERE)
    try:
        app(words, prog_name="smec")
    except SmecError as error:
        _fail(str(error), error.exit_status, "--json" in words)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", 1, "--json" in words)


def _fail(message: str, status: int, as_json: bool) -> None:
    print(f"error: {message}", file=sys.stderr)
    if as_json and not console.printed_json:
        console.print_json({"error": message, "exit_status": status})
    sys.exit(status)
