"""`sdla-xr schema`: the JSON Schema of the link file."""

import sys
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from sdla_xr.cli.output import check_folder_exists, show
from sdla_xr.core.errors import SdlaError


def schema(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The .json file to write. [default: print it]"),
    ] = None,
) -> None:
    """Print the JSON Schema of the link file.

    With it, an editor completes and checks a link.
    """
    from sdla_xr.io.files import atomic_write
    from sdla_xr.link.config.json_schema import schema_text

    if output is None:
        sys.stdout.write(schema_text())
        return
    check_folder_exists(output)
    if output.suffix.lower() != ".json":
        raise SdlaError(
            f"{output}: -o writes JSON, so give a name such as link.schema.json",
            code="cli.output_format",
        )
    with atomic_write(output) as file:
        file.write_text(schema_text(), "utf-8", newline="\n")
    show(f"Schema: {output}", "bold")
    show("To use it, start a link file with this line. The path starts from that file's folder.")
    # The directive takes a URL, which holds no spaces.
    show(f"  #:schema {'' if output.is_absolute() else './'}{quote(output.as_posix(), '/:')}")
