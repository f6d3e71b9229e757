"""The steps of `sdla-xr convert`: read, select, transform and write."""

import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from sdla_xr.cli.file_kinds import detect_kind, has_touchstone_suffix
from sdla_xr.cli.output import show
from sdla_xr.core.diagnostics import Choice, read_choices
from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.time_axis import time_axis
from sdla_xr.core.units import is_quantity, parse_any_quantity, parse_quantity, si
from sdla_xr.io.acquisitions import open_acquisitions
from sdla_xr.io.archive import read_archive, write_archive
from sdla_xr.io.files import user_path
from sdla_xr.io.flt import read_flt, to_flt
from sdla_xr.io.touchstone import read_touchstone, to_touchstone
from sdla_xr.io.waveform import (
    WRITABLE_SUFFIXES,
    channel_positions,
    read_waveform,
    to_waveform_file,
)
from sdla_xr.network.mixed_mode import mixed_mode, single_ended
from sdla_xr.network.renormalize import renormalize
from sdla_xr.waveform.adc_codes import decode
from sdla_xr.waveform.averaging import average
from sdla_xr.waveform.resample import resample_time

# A typed number selects a label that is this close, so that rounding in the label does not matter.
LABEL_TOLERANCE = 1e-9
_READER_OPTIONS = (
    "sample_interval",
    "channel",
    "dtype",
    "scale",
    "offset",
    "time_column",
    "time_unit",
)
_MAIN_VARIABLES = {"waveform": "v", "network": "s", "filter": "taps"}
_ONE_TRACE_SUFFIXES = (".wfm", ".f32", ".f64", ".flt")


class _ConvertOptions(dict[str, Any]):
    """The options given. Each step removes those that it uses, and one left over is an error."""

    def take(self, *names: str) -> dict[str, Any]:
        return {name: self.pop(name) for name in names if name in self}

    def check_all_used(self, source: Path, target: Path) -> None:
        if self:
            raise SdlaError(
                f"{', '.join(map(_flag, self))} does not apply in converting {source} to {target}",
                code="argument.conflict",
            )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def convert_file(source: Path, target: Path, given: dict[str, Any]) -> None:
    """Convert `source` to the format that the extension of `target` names."""
    source, target, options = user_path(source), user_path(target), _ConvertOptions(given)
    suffix, target_kind = target.suffix.lower(), _target_kind(target)
    if source.exists() and target.exists() and source.samefile(target):
        raise SdlaError(
            f"{target}: this is the source itself; name another file", code="cli.overwrites_input"
        )
    with ExitStack() as stack:
        kind, data, stored_choices = _read(source, target_kind, options, stack)
        if target_kind not in (None, kind):
            raise SdlaError(
                f"{source} holds a {kind}, which cannot be written as {suffix}",
                code="cli.output_format",
            )
        data = _select(source, data, options, one_trace=suffix in _ONE_TRACE_SUFFIXES)
        if kind == "network":
            data = _transform_network(data, options)
        elif kind == "waveform":
            data = _transform_waveform(data, options)
        files = _write(kind, data, source, target, options)
    for choice in read_choices(data):
        if choice not in stored_choices:
            show(choice)
    for file in files:
        show(f"Wrote {file}")
    if suffix in (".f32", ".f64") or (suffix == ".npy" and "acquisition" in data.dims):
        show(f"It has no time axis: the samples are {si(time_axis(data).step, 's', 10)} apart.")


def _target_kind(target: Path) -> str | None:
    """Return the kind of data that the target's format holds, or None for an archive: any kind."""
    if has_touchstone_suffix(target):
        return "network"
    suffix, others = target.suffix.lower(), (*WRITABLE_SUFFIXES, ".flt")
    if suffix not in others:
        raise SdlaError(
            f"{target}: the extension names no format that can be written. "
            + suggest(suffix, (".s2p", ".s4p", ".ts", *others)),
            code="cli.output_format",
        )
    return {".flt": "filter", ".nc": None}.get(suffix, "waveform")


def _read(
    source: Path, target_kind: str | None, options: _ConvertOptions, stack: ExitStack
) -> tuple[str, xr.Dataset, list[Choice]]:
    """Return the kind of data, the data, and the choices that were stored with it."""
    if source.is_dir() or (not source.exists() and re.search(r"[*?[]", str(source))):
        return "waveform", open_acquisitions(source, **options.take(*_READER_OPTIONS)), []
    kind = "waveform" if "dtype" in options else detect_kind(source)
    if kind == "network":
        return kind, read_touchstone(source, mixed_mode=options.pop("layout", None)), []
    if kind == "filter":
        return kind, read_flt(source, options.pop("sample_interval", None)), []
    if kind == "waveform":
        wave = read_waveform(source, chunks="auto", **options.take(*_READER_OPTIONS))
        return kind, stack.enter_context(wave), []
    if kind == "model":
        raise SdlaError(
            f"{source}: an IBIS-AMI model cannot be converted; try sdla-xr info", code="file.format"
        )
    tree = stack.enter_context(read_archive(source, chunks="auto"))
    group_kind, data = _find_group(source, tree, target_kind, options)
    return group_kind, data if group_kind == "waveform" else data.compute(), read_choices(data)


def _find_group(
    source: Path, tree: xr.DataTree, target_kind: str | None, options: _ConvertOptions
) -> tuple[str, xr.Dataset]:
    """Return the group of an archive that suits the target, and its kind."""
    groups = {node.path.lstrip("/"): node.to_dataset() for node in tree.subtree}
    if "code" in groups[""] and "v" not in groups[""]:
        groups[""] = decode(groups[""])
    blocks = [name.removeprefix("networks/") for name in groups if name.startswith("networks/")]
    if "block" in options or (target_kind == "network" and "s" not in groups[""] and blocks):
        block = _choose(source, "--block", options.pop("block", None), blocks)
        return "network", groups[f"networks/{block}"]
    for kind in [target_kind] if target_kind else _MAIN_VARIABLES:
        for name in ("", f"{kind}s"):
            if _MAIN_VARIABLES[kind] in groups.get(name, ()):
                return kind, groups[name]
    hint = ". Its link's [keep] table leaves them out" if "filters" in groups else ""
    raise SdlaError(
        f"{source}: this archive holds no {target_kind or 'waveform or network'}"
        + (hint if target_kind == "waveform" else ""),
        code="file.format",
    )


def _choose(source: Path, flag: str, given: str | None, known: Iterable[object]) -> str:
    """Return `given` if it is known. It may be left out if only one name is."""
    names = [str(name) for name in known]
    if given is None and len(names) == 1:
        return names[0]
    if given not in names:
        problem = f"give {flag}" if given is None else f"{flag} cannot be {given!r}"
        hint = suggest(given or "", names) if names else "The file has none."
        raise SdlaError(
            f"{source}: {problem}. {hint}",
            code="argument.missing" if given is None else "argument.option",
        )
    return str(given)


def _select(
    source: Path, data: xr.Dataset, options: _ConvertOptions, one_trace: bool
) -> xr.Dataset:
    """Apply --test-point, --mode, --select and --channel."""
    for dim, (flag, given) in _selections(source, data, options, one_trace).items():
        labels = [str(label) for label in data[dim].values]
        if dim == "mode" and given is None and "diff" in labels and len(labels) > 1:
            given = "diff"
            show("mode: diff; --mode chooses another")
        if given is not None and data[dim].dtype.kind in "fiu":
            given = next((label for label in labels if _is_same_number(label, given)), given)
        data = data.isel({dim: labels.index(_choose(source, flag, given, labels))})
    if "channel" in options and "channel" in data.dims:
        names = data["channel"].values.tolist()
        data = data.isel(channel=channel_positions(names, options.pop("channel"), source))
    return data


def _selections(
    source: Path, data: xr.Dataset, options: _ConvertOptions, one_trace: bool
) -> dict[str, tuple[str, str | None]]:
    """Return, for each dimension to select along, its flag and the label given, if any."""
    selections: dict[str, tuple[str, str | None]] = {}
    for dim in ("test_point", "mode"):
        if dim in data.dims and (dim in options or one_trace):
            selections[dim] = _flag(dim), options.pop(dim, None)
    selectable = [dim for dim in data.dims if dim not in ("time", "frequency", "lag")]
    for text in options.pop("select", []):
        name, _, label = (part.strip() for part in text.partition("="))
        dim = _choose(source, "the name in --select", name, selectable)
        if dim in selections and selections[dim][1] is not None:
            raise SdlaError(
                f"{dim} is selected twice; a conversion takes one", code="argument.conflict"
            )
        selections[dim] = f"--select {dim}=", label
    return selections


def _is_same_number(label: str, text: str) -> bool:
    number = parse_any_quantity(text)
    return number is not None and abs(float(label) - number) <= LABEL_TOLERANCE * abs(float(label))


def _transform_network(network: xr.Dataset, options: _ConvertOptions) -> xr.Dataset:
    to_mixed_mode = options.pop("mixed_mode", False) or "pairs" in options
    if options.pop("single_ended", False):
        if to_mixed_mode:
            raise SdlaError(
                "give --mixed-mode or --single-ended, not both", code="argument.conflict"
            )
        network = single_ended(network)
    ohms = _parse_ohms(options.pop("z0")) if "z0" in options else None
    if isinstance(ohms, list):
        network = renormalize(network, ohms)
    if to_mixed_mode:
        pairs = _parse_pairs(options.pop("pairs")) if "pairs" in options else None
        network = mixed_mode(network, pairs=pairs)
    # One value is applied after pairing, which warns if it was meant for the differential mode.
    return renormalize(network, ohms) if isinstance(ohms, float) else network


def _parse_ohms(text: str) -> float | list[float]:
    # Commas or spaces part the values, but a space may also stand before a unit.
    words = re.split(r"\s*,\s*|\s+(?=[\d.+-])", text.strip(" ,"))
    if not all(map(is_quantity, words)):
        raise SdlaError(
            f"--z0 must be ohms, such as 42.5 or 50,75, not {text!r}", code="argument.type"
        )
    ohms = [parse_quantity(word, "ohm", "--z0") for word in words]
    return ohms[0] if len(ohms) == 1 else ohms


def _parse_pairs(text: str) -> list[tuple[int, int]]:
    ports = [int(port) for port in re.findall(r"\d{1,6}", text)]
    if not re.fullmatch(r"[\d\s,;:()-]+", text) or len(ports) % 2:
        raise SdlaError(
            f"--pairs must be positive and negative ports, such as '1,3 2,4', not {text!r}",
            code="argument.type",
        )
    return list(zip(ports[::2], ports[1::2], strict=True))


def _transform_waveform(wave: xr.Dataset, options: _ConvertOptions) -> xr.Dataset:
    if averaging := options.take("average", "align"):
        # Offsets that the scope recorded are always removed.
        recorded: Literal["trigger", False] = (
            "trigger" if "trigger_offset" in wave.coords else False
        )
        wave = average(wave, align="align" in averaging or recorded).compute()
    if "resample" in options:
        wave = resample_time(wave, options.pop("resample"))
    return wave


def _writer_settings(kind: str, suffix: str, options: _ConvertOptions) -> dict[str, Any]:
    if suffix == ".wfm":
        return {"dtype": options.pop("wfm_dtype", None)}
    if suffix == ".flt":
        settings = options.take("max_taps", "delay")
        return settings | {"max_taps": None} if settings.get("max_taps") == 0 else settings
    if kind == "network" and suffix != ".nc":
        return options.take("version", "format", "parameter", "frequency_unit")
    return {}


def _write(
    kind: str, data: xr.Dataset, source: Path, target: Path, options: _ConvertOptions
) -> list[Path]:
    """Write the data, and return the files written."""
    suffix = target.suffix.lower()
    settings = _writer_settings(kind, suffix, options)
    options.check_all_used(source, target)
    if suffix == ".nc":
        write_archive(data, target)
    elif suffix == ".flt":
        return to_flt(data, target, **settings)
    elif kind == "network":
        to_touchstone(data, target, **settings)
    else:
        try:
            to_waveform_file(data, target, **settings)
        except SdlaError as error:
            if error.code != "waveform_file.one_trace":
                raise
            hint = "On the command line, select with --channel or --select"
            raise SdlaError(f"{error}. {hint}", code=error.code, place=error.place) from None
    return [target]
