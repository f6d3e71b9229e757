"""The `sdla-xr` command."""

import inspect
import pkgutil
import sys
import traceback
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from sdla_xr.cli import commands
from sdla_xr.cli.output import show, show_error, show_warning
from sdla_xr.cli.process import as_only_command
from sdla_xr.core.errors import SdlaError, SdlaWarning
from sdla_xr.version import __version__

# Status 1 means a failed limit or a problem found, so a crash cannot use Python's own 1.
BAD_INPUT_STATUS, CRASH_STATUS = 2, 3


def _show_version(asked: bool) -> None:
    if asked:
        show(f"sdla-xr {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Declare the options that may come before a command."""


def build_app(only: str | None = None) -> typer.Typer:
    """Return the application, with a command for each module in `commands`, or `only` that one."""
    app = typer.Typer(
        help="Serial data link analysis: de-embed, embed, equalize, eye and jitter.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [name for name in names if name.replace("_", "-") == only] or names:
        command = getattr(import_module(f"{commands.__name__}.{name}"), name)
        # A summary that is given is wrapped to the terminal. One that is not is cut with "...".
        summary = (inspect.getdoc(command) or "").partition("\n")[0]
        app.command(short_help=summary)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run one command. A user's mistake is one message and exit status 2, with no traceback."""
    if arguments is None:
        with as_only_command():
            _run_command(None)
    else:
        _run_command(arguments)


def _run_command(arguments: list[str] | None) -> None:
    words = sys.argv[1:] if arguments is None else arguments
    show_other_warning = warnings.showwarning

    def show_any_warning(
        message: Warning | str, category: type[Warning], *rest: Any, **named: Any
    ) -> None:
        if issubclass(category, SdlaWarning):
            show_warning(str(message))
        else:
            show_other_warning(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SdlaWarning)
        warnings.showwarning = show_any_warning
        try:
            build_app(words[0] if words else None)(arguments, prog_name="sdla-xr")
        except SdlaError as error:
            show_error(str(error))
            sys.exit(BAD_INPUT_STATUS)
        except Exception:
            traceback.print_exc()
            sys.exit(CRASH_STATUS)
