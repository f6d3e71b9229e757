"""`sdla-xr deembed`: from captures and Touchstone files to a result, with no link file."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sdla_xr.cli.options import quantity_option
from sdla_xr.cli.output import check_folder_exists, show, show_list
from sdla_xr.core.diagnostics import choice_attrs, collect_warnings, read_choices
from sdla_xr.core.errors import SdlaError

Texts = list[str] | None


def deembed(
    captures: Annotated[
        list[str],
        Argument(
            metavar="CAPTURE",
            help="Legs A and B of a pair, one file with both, or one signal.",
        ),
    ],
    remove: Annotated[
        Texts,
        Option(
            metavar="FILE",
            help="A network between the Tx and the scope. Repeat it in order from the Tx. "
            "a.s2p,b.s2p gives each leg its own.",
        ),
    ] = None,
    add: Annotated[
        Texts,
        Option(
            metavar="FILE",
            help="A network to put between the Tx and the Rx. Repeat it in order from the Tx.",
        ),
    ] = None,
    output: Annotated[
        Path,
        Option("--output", "-o", help="An archive (.nc), or a waveform: .wfm .csv .npy .f32 .f64"),
    ] = Path("result.nc"),
    bandwidth: Annotated[
        str | None,
        Option(metavar="FREQUENCY", help="Keep the signal flat to here, or none. [default: auto]"),
    ] = None,
    stopband: Annotated[float | None, quantity_option("Hz", "Pass nothing from here.")] = None,
    symbol_rate: Annotated[
        str | None,
        Option(
            metavar="RATE", help="Measure eyes and jitter at this rate, such as 10GBd, or auto."
        ),
    ] = None,
    levels: Annotated[int | None, Option(help="2 for NRZ, 3 for PAM3, 4 for PAM4.")] = None,
    save_link: Annotated[
        Path | None, Option(help="Write the link file that gives this result with `sdla-xr run`.")
    ] = None,
    ports: Annotated[
        Texts,
        Option(
            metavar="[FILE=]ORDER",
            help="The inputs and then the outputs, such as 1,3,2,4. [default: from the data]",
        ),
    ] = None,
    flip: Annotated[
        Texts, Option(metavar="FILE", help="Swap this file's input and output.")
    ] = None,
    differential: Annotated[
        Texts, Option(metavar="FILE", help="This two-port is the differential mode of a pair.")
    ] = None,
    signal: Annotated[
        str | None,
        Option(
            metavar="diff|single",
            help="What one signal is: A - B, or one line. [default: diff if a file is of a pair]",
        ),
    ] = None,
    channel: Annotated[
        Texts, Option(metavar="NAME", help="The channel of a capture. Repeat it for leg B.")
    ] = None,
    deskew: Annotated[float | None, quantity_option("s", "The delay of leg B to remove.")] = None,
    sample_interval: Annotated[
        float | None, quantity_option("s", "Between samples, for a capture with no time axis.")
    ] = None,
    dtype: Annotated[str | None, Option(help="The type of raw samples, such as int8.")] = None,
    scale: Annotated[float | None, quantity_option("V", "Volts per code of raw samples.")] = None,
    offset: Annotated[float | None, quantity_option("V", "Volts at code 0.")] = None,
    test_point: Annotated[
        str | None,
        Option(metavar="PLANE", help="The test point of a waveform file. [default: rx.in]"),
    ] = None,
    mode: Annotated[
        str | None,
        Option(metavar="a|b|diff|common", help="The mode to write and measure. [default: diff]"),
    ] = None,
    json: Annotated[Path | None, Option(help="Write the measurements here.")] = None,
    csv: Annotated[Path | None, Option(help="The same, as a table.")] = None,
) -> None:
    """Remove fixtures and add channels, with no link file.

    The answer is the test point rx.in: the transmitter, behind any added networks, into 50 ohms.
    The transmitter and the scope are taken as 50 ohms. For other ends, probes, a receiver or
    limits, edit the file that --save-link writes.
    """
    from sdla_xr.cli import implied_link, run_report, running
    from sdla_xr.cli.progress import show_progress

    outputs = [path for path in (output, save_link, json, csv) if path]
    is_archive = _check_outputs(outputs, save_link, test_point)
    reader = {"dtype": dtype, "scale": scale, "offset": offset}
    with implied_link.naming_flags():
        link, choices = implied_link.make_link(
            implied_link.SignalOptions(captures, channel or [], signal, reader),
            implied_link.BlockOptions(
                remove or [], add or [], ports or [], flip or [], differential or []
            ),
            {"sample_interval": sample_interval, "deskew": deskew},
            implied_link.bandwidth_table(bandwidth, stopband),
            implied_link.measure_table(symbol_rate, levels, mode),
        )
    trace = implied_link.select_trace(link, test_point, mode)
    if mode and is_archive and not (symbol_rate or levels):
        raise SdlaError(
            "an archive holds every mode, so --mode needs --symbol-rate or a waveform file as -o",
            code="argument.conflict",
        )
    with collect_warnings() as warnings:
        with show_progress(), implied_link.naming_flags():
            result = link.run()
        running.check_inputs_are_kept(result, Path(), outputs)
        running.compute_figures(result)
        if is_archive:
            # A copy, as these choices are printed under a heading of their own.
            archived = result.copy()
            archived.attrs |= choice_attrs([*choices, *read_choices(result)])
            running.write_result(archived, output)
        else:
            with show_progress():
                notes = implied_link.write_trace(result, trace, output)
    show_list("Link", [*map(str, choices), *implied_link.describe_rate(result)])
    rows = running.show_result(result, warnings, output, all_choices=True)
    if json:
        run_report.write_json(result, rows, json)
    if csv:
        run_report.write_csv(rows, csv)
    if save_link:
        link.save(save_link)
        show(f"Link file: {save_link}", "bold")
    show(f"Result: {output}", "bold")
    for note in [implied_link.describe_answer(link)] if is_archive else notes:
        show(f"  {note}")


def _check_outputs(outputs: list[Path], link_file: Path | None, test_point: str | None) -> bool:
    """Refuse wrong names before any work is done. Return whether the first is an archive."""
    from sdla_xr.io.waveform import WRITABLE_SUFFIXES

    for path in outputs:
        check_folder_exists(path)
    if (suffix := outputs[0].suffix.lower()) not in WRITABLE_SUFFIXES:
        raise SdlaError(
            f"{outputs[0]}: -o writes one of {' '.join(WRITABLE_SUFFIXES)}. For a PDF or a page, "
            "write result.nc and give that to `sdla-xr report`",
            code="cli.output_format",
        )
    if link_file and link_file.suffix.lower() != ".toml":
        raise SdlaError(
            f"{link_file}: --save-link writes TOML, so give a name such as link.toml",
            code="cli.output_format",
        )
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise SdlaError(
            "two outputs have the same name; give each its own", code="argument.conflict"
        )
    if test_point and suffix == ".nc":
        raise SdlaError(
            "an archive holds every test point, so --test-point needs a waveform file as -o",
            code="argument.conflict",
        )
    return suffix == ".nc"
