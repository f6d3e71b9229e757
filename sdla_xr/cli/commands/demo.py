"""`sdla-xr demo`: a bundled example, copied and run."""

import itertools
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from sdla_xr.cli.commands.dashboard import dashboard
from sdla_xr.cli.commands.run import run
from sdla_xr.cli.output import show
from sdla_xr.core.errors import SdlaError, suggest

# By the name of its folder. The first is the default.
EXAMPLES = {
    "backplane": "A capture behind a fixture, sent through a lossy backplane",
    "pam4": "A PAM4 transmitter behind a fixture",
    "ddr": "DDR4 write bursts, probed on an interposer",
    "com": "COM of three backplanes, of which the longest fails",
    "open_stub": "A pulse behind cables and open stubs",
}
_DEFAULT = next(iter(EXAMPLES))


def demo(
    name: Annotated[
        str, typer.Argument(metavar="[NAME]", help=f"One of {', '.join(EXAMPLES)}.")
    ] = _DEFAULT,
) -> None:
    """Run a bundled example in a new folder.

    The files stay there, so that you can edit them.
    """
    if (name := name.lower().replace("-", "_")) not in EXAMPLES:
        raise SdlaError(
            f"there is no example {name!r}. {suggest(name, EXAMPLES)}", code="argument.option"
        )
    folder = _copy_example(name)
    show(f"{EXAMPLES[name]}: {folder / 'link.toml'}\n")
    # A failed limit is part of what an example shows.
    with suppress(typer.Exit):
        run(folder / "link.toml", folder / "result.nc")
    dashboard(folder / "result.nc", output=folder / "dashboard.html")
    show("\nOpen that in a browser. To change the link and watch the results follow:")
    show(f"  sdla-xr dashboard {folder / 'link.toml'}")
    show("For a report to hand on:")
    show(f"  sdla-xr report {folder / 'result.nc'} -o report.pdf")
    others = ", ".join(other for other in EXAMPLES if other != name)
    show(f"Other examples for `sdla-xr demo NAME`: {others}")


def _copy_example(name: str) -> Path:
    package = Path(__file__).parents[2]
    # A wheel has the examples inside the package, and a checkout has them beside.
    places = (package / "examples" / name, package.parent / "datasets" / name)
    example = next(place for place in places if place.is_dir())
    stem = "sdla-demo" if name == _DEFAULT else f"sdla-demo-{name}"
    names = itertools.chain([stem], (f"{stem}-{k}" for k in itertools.count(2)))
    folder = next(Path(name) for name in names if not Path(name).exists())
    try:
        folder.mkdir()
        for file in example.iterdir():
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise SdlaError(
            f"{folder.absolute()}: cannot be written: {error.strerror}", code="file.unwritable"
        ) from None
    return folder
