"""Write the reference pages that come from the code: the public names, and the commands."""

import inspect
import shutil
import textwrap
from collections import defaultdict
from pathlib import Path

import typer
from sphinx.application import Sphinx

import sdla_xr
from sdla_xr.ami.model import AmiModel
from sdla_xr.cli import build_app
from sdla_xr.instruments import Scope
from sdla_xr.viz.dashboard import Dashboard
from sdla_xr.viz.plots import Plots

# The page of a public name follows from the subpackage that defines it.
PAGES = {
    "core": "Data model, errors and warnings",
    "io": "Files",
    "network": "Networks",
    "models": "Block models",
    "waveform": "Waveforms",
    "link": "Links",
    "receiver": "Clock recovery and the receiver",
    "measure": "Measurements",
    "standards": "IEEE 802.3 figures of merit",
    "ami": "IBIS-AMI",
    "instruments": "Oscilloscopes",
    "viz": "Plots and the dashboard",
}
SAME_PAGE = {"": "core", "accessor": "core", "dsp": "waveform", "cdr": "receiver"}
# Users get these from a call, and do not import them.
RETURNED_CLASSES = [AmiModel, Scope, Plots, Dashboard]


def title(text: str, line: str = "=") -> str:
    """Return a reStructuredText heading."""
    return f"{text}\n{line * len(text)}\n\n"


def entries() -> dict[str, list[str]]:
    """Return the autodoc directives of each page."""
    names = [name for name in sdla_xr.__all__ if name != "models"]
    things = {f"sdla_xr.{name}": getattr(sdla_xr, name) for name in names}
    for name in sdla_xr.models.__all__:
        if name not in names:
            things[f"sdla_xr.models.{name}"] = getattr(sdla_xr.models, name)
    things |= {f"{cls.__module__}.{cls.__name__}": cls for cls in RETURNED_CLASSES}
    pages = defaultdict(list)
    for path, thing in things.items():
        package = [*thing.__module__.split("."), ""][1]
        directive = f".. auto{'class' if inspect.isclass(thing) else 'function'}:: {path}\n"
        if thing is sdla_xr.SdlaAccessor:  # its methods are the functions
            directive += "   :members: choices, diagnostics, sample_interval, plot\n"
        elif inspect.isclass(thing):
            directive += "   :members:\n" + "   :inherited-members:\n" * (thing is Plots)
        pages[SAME_PAGE.get(package, package)].append(directive)
    return pages


def command_help() -> str:
    """Return the page that holds the `--help` of every command."""
    group = typer.main.get_command(build_app())
    parent = typer.Context(group, info_name="sdla-xr", terminal_width=88)
    page = title("Commands")
    for name, command in group.commands.items():
        text = command.get_help(typer.Context(command, info_name=name, parent=parent))
        page += f"{title(name, '-')}.. code-block:: text\n\n{textwrap.indent(text, '   ')}\n\n"
    return page


def write_pages(app: Sphinx) -> None:
    """Write the pages into `reference/generated`."""
    folder = Path(app.srcdir, "reference", "generated")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for package, directives in entries().items():
        page = title(PAGES[package]) + "\n".join(directives)
        (folder / f"{package}.rst").write_text(page, "utf-8")
    (folder / "commands.rst").write_text(command_help(), "utf-8")
    contents = "".join(f"   {package}\n" for package in PAGES)
    index = (
        f"{title('Functions and classes')}A function whose first argument is a network, filters "
        "or a waveform is also a method of ``.sdla``. The examples assume ``import sdla_xr``, "
        "``import numpy as np`` and ``import xarray as xr``, and run from the root of a checkout."
        f"\n\n.. toctree::\n\n{contents}"
    )
    (folder / "index.rst").write_text(index, "utf-8")


def setup(app: Sphinx) -> None:
    """Register with Sphinx."""
    app.connect("builder-inited", write_pages)
