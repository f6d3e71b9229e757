"""The link that the options of `sdla-xr deembed` imply, and the one trace that it can write."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from sdla_xr.core.diagnostics import Choice, collect_warnings
from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.time_axis import time_axis
from sdla_xr.core.units import parse_quantity, si
from sdla_xr.core.validation import check_option
from sdla_xr.io.waveform import to_waveform_file
from sdla_xr.link import Link, stages
from sdla_xr.link.circuit.load import load_alternatives
from sdla_xr.link.config import InputTable, PartTable
from sdla_xr.link.config.link_tables import RESERVED_NAMES
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.inputs import read_input
from sdla_xr.link.receiver import default_mode

Table = dict[str, Any]
ANSWER = "rx.in"
_MODES = ("a", "b", "diff", "common")
_HINTS = {
    "waveform_file.no_time_axis": "Here that is --sample-interval, such as 25ps",
    "link.channels": "Here that is --channel",
    "link.port_count": "Here, see --ports and --signal",
}


class SignalOptions(NamedTuple):
    """The capture files, their channels, what a lone signal is, and the reader's options."""

    files: list[str]
    channels: list[str]
    signal: str | None
    reader: Table


class BlockOptions(NamedTuple):
    """The files of the two paths, and the options that name some of them."""

    remove: list[str]
    add: list[str]
    ports: list[str]
    flip: list[str]
    differential: list[str]


@contextmanager
def naming_flags() -> Iterator[None]:
    """Add the command's flag to an error whose cure is a key of the link file."""
    try:
        yield
    except SdlaError as error:
        if error.code not in _HINTS:
            raise
        message = f"{str(error).rstrip('.')}. {_HINTS[error.code]}"
        raise SdlaError(message, code=error.code, place=error.place) from None


def make_link(
    captures: SignalOptions,
    options: BlockOptions,
    timing: Table,
    bandwidth: Table | str | None,
    measure: Table | None,
) -> tuple[Link, list[Choice]]:
    """Return the link, and how the options were read. None leaves a value out."""
    cache, blocks = FileCache(Path()), _blocks([*options.remove, *options.add])
    for key in ("flip", "differential"):
        for name in getattr(options, key):
            for block in _blocks_named(name, blocks, f"--{key}"):
                block[key] = True
    # The link reads the files again, and issues their warnings then.
    with collect_warnings(quiet=True):
        _assign_ports(options.ports, blocks, cache)
        inputs, capture = _inputs(captures, timing["sample_interval"], blocks, cache)
    removed, added = blocks[: len(options.remove)], blocks[len(options.remove) :]
    if measure is not None:
        captured = f"{removed[-1]['name']}.out" if removed else f"{added[0]['name']}.in"
        measure = {"at": [captured, ANSWER], **measure}
    link = Link(
        acquisition=inputs | timing,
        deembed=removed or None,
        embed=added or None,
        bandwidth=bandwidth,  # type: ignore[arg-type]
        measure=measure,
    )
    paths = {"removed": (removed, "scope"), "added": (added, "Rx")}
    choices = [capture]
    for verb, (path, end) in paths.items():
        if names := [block["name"] for block in path]:
            text = f"{verb}: {' -> '.join(['Tx', *names, end])}"
            choices.append(Choice("cli.block_order", text, path=verb, blocks=names))
    return link, choices


def bandwidth_table(passband: str | None, stopband: float | None) -> Table | str | None:
    """Return `[bandwidth]` from --bandwidth and --stopband."""
    word = (passband or "auto").lower()
    if word == "none" and stopband:
        raise SdlaError("give --bandwidth none or --stopband, not both", code="argument.conflict")
    if word == "none":
        return word
    edge = None if word == "auto" else parse_quantity(str(passband), "Hz", "--bandwidth")
    return None if edge is None and stopband is None else {"passband": edge, "stopband": stopband}


def measure_table(symbol_rate: str | None, levels: int | None, mode: str | None) -> Table | None:
    """Return `[measure]`, if a rate or a number of levels asks for it."""
    if symbol_rate is None and levels is None:
        return None
    is_stated = symbol_rate is not None and symbol_rate.lower() != "auto"
    rate = parse_quantity(str(symbol_rate), "Bd", "--symbol-rate") if is_stated else None
    return {"symbol_rate": rate, "levels": levels, "mode": mode and mode.lower()}


def _blocks(entries: list[str]) -> list[Table]:
    """Return a block for each entry, named after its file."""
    if not entries:
        raise SdlaError(
            "give a Touchstone file to --remove or to --add. To look at a capture as it is, use "
            "`sdla-xr plot`",
            code="argument.missing",
        )
    blocks: list[Table] = []
    for entry in entries:
        legs = entry.split(",")
        is_per_leg = len(legs) == 2 and all(legs) and not Path(entry).exists()
        files = [Path(name).as_posix() for name in (legs if is_per_leg else [entry])]
        stem = re.sub(r"\W+", "_", Path(files[0]).stem).strip("_") or "block"
        taken = {*RESERVED_NAMES, *(block["name"] for block in blocks)}
        names = (stem, *(f"{stem}_{k}" for k in range(2, len(taken) + 2)))
        name = next(name for name in names if name not in taken)
        blocks.append({"name": name, "file": files if is_per_leg else files[0]})
    return blocks


def _files(block: Table) -> list[str]:
    return block["file"] if isinstance(block["file"], list) else [block["file"]]


def _blocks_named(name: str, blocks: list[Table], flag: str) -> list[Table]:
    """Return the block of this name, or else all blocks of this file."""
    found = [block for block in blocks if block["name"] == name] or [
        block
        for block in blocks
        if any(Path(name) in (Path(file), Path(Path(file).name)) for file in _files(block))
    ]
    if not found:
        known = [text for block in blocks for text in (*_files(block), block["name"])]
        raise SdlaError(
            f"{flag}: {name!r} is no file of --remove or --add. {suggest(name, known)}",
            code="argument.option",
        )
    return found


def _port_count(block: Table, cache: FileCache) -> int:
    """Return the number of single-ended ports of a block's first file."""
    name = _files(block)[0]
    if found := re.fullmatch(r"\.[syzgh](\d+)p", Path(name).suffix.lower()):
        return int(found[1])
    return load_alternatives(PartTable(file=name), cache, 0)[0][0][0].port_count


def _assign_ports(entries: list[str], blocks: list[Table], cache: FileCache) -> None:
    """An order with no file holds for all files with enough ports, unless they have their own."""
    for entry in sorted(entries, key=lambda text: "=" in text):
        name, _, text = entry.rpartition("=")
        if not re.fullmatch(r"\d{1,4}[, ]\d{1,4}([, ]\d{1,4}[, ]\d{1,4})?", text):
            raise SdlaError(
                "--ports takes the inputs and then the outputs, such as 1,3,2,4 or "
                f"fixture.s4p=1,2,3,4, not {entry!r}",
                code="argument.type",
            )
        order = [int(port) for port in re.split("[, ]", text)]
        fitting = (b for b in blocks if min(_port_count(b, cache), 4) == len(order))
        chosen = _blocks_named(name, blocks, "--ports") if name else list(fitting)
        if not chosen:
            raise SdlaError(
                f"--ports {text}: no file has {len(order)} ports. Name the file, as in FILE={text}",
                code="argument.conflict",
            )
        for block in chosen:
            block["ports"] = order


def _inputs(
    given: SignalOptions, sample_interval: float | None, blocks: list[Table], cache: FileCache
) -> tuple[Table, Choice]:
    """Return the inputs of `[acquisition]`, and what they are taken as."""
    signals = _signals(given, sample_interval, cache)
    labels = [
        f"{signal['file']}, channel {signal['channel']}" if "channel" in signal else signal["file"]
        for signal in signals
    ]
    tables = [signal if len(signal) > 1 else signal["file"] for signal in signals]
    if len(signals) == 2:
        if given.signal:
            raise SdlaError(
                "--signal says what one signal is, and there are two legs", code="argument.conflict"
            )
        text = f"capture: leg A is {labels[0]}; leg B is {labels[1]}"
        return {"a": tables[0], "b": tables[1]}, Choice("cli.capture", text, inputs=["a", "b"])
    if given.signal:
        is_pair = check_option("--signal", given.signal, ("diff", "single")) == "diff"
        reason = "as given"
    else:
        is_pair = any(_is_pair(block, cache) for block in blocks)
        other = "single" if is_pair else "diff"
        reason = f"as {'a' if is_pair else 'no'} network has two lines; or give --signal {other}"
    key, meaning = ("diff", "A - B of a pair") if is_pair else ("a", "one line")
    text = f"capture: {labels[0]} is {meaning} ({reason})"
    return {key: tables[0]}, Choice("cli.capture", text, inputs=[key])


def _is_pair(block: Table, cache: FileCache) -> bool:
    if block.get("differential") or len(_files(block)) == 2:
        return True
    return len(block["ports"]) == 4 if "ports" in block else _port_count(block, cache) >= 4


def _signals(given: SignalOptions, sample_interval: float | None, cache: FileCache) -> list[Table]:
    """Return one or two inputs, each a file with any channel and options of its reader."""
    reader = {key: value for key, value in given.reader.items() if value is not None}
    files = [{"file": Path(name).as_posix(), **reader} for name in given.files]
    channels = given.channels
    if len(files) > 2 or len(channels) > 2:
        names = given.files if len(files) > 2 else channels
        raise SdlaError(
            f"give one signal or two legs, not {len(names)}: {', '.join(names)}. Each file to "
            "remove or to add needs its own --remove or --add",
            code="argument.conflict",
        )
    if len(files) == 1 and not channels:
        wave = read_input(InputTable(**files[0]), cache, sample_interval)
        channels = [str(name) for name in wave["channel"].values]
        wave.close()
        if len(channels) > 2:
            raise SdlaError(
                f"{given.files[0]} holds the channels {channels}; choose one or two, as in "
                f"--channel {channels[0]} --channel {channels[1]}",
                code="argument.missing",
            )
        channels = channels if len(channels) == 2 else []
    count = max(len(files), len(channels))
    chosen = [{"channel": name} for name in channels] or [{}]
    return [files[k % len(files)] | chosen[k % len(chosen)] for k in range(count)]


def select_trace(link: Link, test_point: str | None, mode: str | None) -> dict[str, str]:
    """Return the test point and the mode of a waveform file."""
    tables = stages.validated_tables(link)
    modes = ["a"] if list(tables.acquisition.inputs) == ["a"] else _MODES
    return {
        "test_point": check_option("--test-point", test_point or ANSWER, list(tables.points)),
        "mode": check_option("--mode", mode or default_mode(modes), modes),
    }


def describe_answer(link: Link) -> str:
    """Return what the test point `ANSWER` is."""
    added = list(stages.validated_tables(link).blocks("embed"))
    where = f"behind {added[-1]}" if added else "with nothing in between"
    return f"The answer is the test point {ANSWER}: the Tx into 50 ohms, {where}."


def describe_rate(result: xr.DataTree) -> list[str]:
    """Return the symbol rate that was measured at `ANSWER`, if one was."""
    if "measurements" not in result.children:
        return []
    rate = result["measurements"]["symbol_rate"].sel(test_point=ANSWER)
    return [f"symbol rate: {si(float(rate.mean()), 'Bd', 6)}"] if rate.notnull().any() else []


def write_trace(result: xr.DataTree, trace: dict[str, str], output: Path) -> list[str]:
    """Write one test point and mode as a waveform file. Return what to say about it."""
    v = result["waveforms"].to_dataset()["v"].sel(trace)
    to_waveform_file(v, output)
    notes = [
        f"It holds the test point {trace['test_point']} in the mode {trace['mode']}; "
        "--test-point and --mode choose others."
    ]
    if output.suffix.lower() in (".f32", ".f64"):
        axis = time_axis(v)
        notes.append(
            f"It has no time axis: the samples are {si(axis.step, 's', 10)} apart, "
            f"from {si(axis.start, 's', 10)}."
        )
    return notes
