"""Loading the measured data that a part's table names: files, globs, or networks from Python."""

import hashlib
import os
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

import sdla_xr
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import as_network, as_square_network, is_mixed_mode
from sdla_xr.core.sweep import rename_clashes
from sdla_xr.io.touchstone import read_touchstone
from sdla_xr.link.config import PartTable
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.sweep import RESULT_NAMES
from sdla_xr.network.mixed_mode import single_ended


class LoadedNetwork(NamedTuple):
    """A single-ended network, or None for an FIR file, which is read once the rate is known."""

    network: xr.Dataset | None
    files: list[Path]
    cache_key: Hashable
    # The ports pair by pair, if the data was mixed-mode.
    mixed_mode_ports: tuple[int, ...] | None = None

    @property
    def port_count(self) -> int:
        """The number of ports. An FIR filter is a two-port."""
        return 2 if self.network is None else self.network.sizes["port_in"]


# What a part is at one point of its sweep: one network, or one for each line.
Alternative = list[LoadedNetwork]


def load_alternatives(
    table: PartTable, cache: FileCache, ports_per_line: int
) -> tuple[list[Alternative], list[str]]:
    """Return the alternatives that a table names, and their labels if they are a sweep.

    A list of two networks that each have `ports_per_line` ports is one for each line, and no
    sweep. With 0, or with a glob, it is always a sweep.
    """
    if table.kind in ("transfer", "tdt"):
        return [[_load_transfer_or_steps(table, cache)]], []
    given = table.file if table.kind == "file" else table.network
    is_list = isinstance(given, list | tuple)
    groups, has_glob = _expand_entries(given if isinstance(given, list | tuple) else [given], cache)
    if has_glob:
        ports_per_line = 0
    alternatives = [[_load_network(entry, table, cache) for entry in group] for group in groups]
    port_counts = [[data.port_count for data in group] for group in alternatives]
    if port_counts == [[ports_per_line], [ports_per_line]]:
        return [[*alternatives[0], *alternatives[1]]], []
    if any(len(set(counts)) > 1 for counts in port_counts):
        raise SdlaError(
            "the files of line A and line B have different numbers of ports", code="link.port_count"
        )
    is_sweep = (is_list or has_glob) and (len(alternatives) > 1 or not ports_per_line)
    return alternatives, _sweep_labels(alternatives) if is_sweep else []


def selected_mode(network: xr.Dataset) -> str | None:
    """Return the mode, if this network is one mode selected from a mixed-mode network."""
    return network["mode_in"].item() if "mode_in" in network.coords else None


def _expand_entries(entries: Any, cache: FileCache) -> tuple[list[list[Any]], bool]:
    """Return the files or networks of each alternative, and whether a glob named any."""
    groups: list[list[Any]] = []
    has_glob = False
    for entry in entries:
        if isinstance(entry, str) and cache.is_glob(entry):
            groups += [[path] for path in cache.expand_glob(entry)]
            has_glob = True
        elif isinstance(entry, list) and len(entry) != 2:
            raise SdlaError(
                f"an inner list holds the files of line A and line B, not {entry}",
                code="settings.invalid",
            )
        else:
            groups.append(entry if isinstance(entry, list) else [entry])
    return groups, has_glob


def _sweep_labels(alternatives: list[Alternative]) -> list[str]:
    """Return the shortest labels that differ: file stems, else paths, else numbered paths."""
    if not alternatives[0][0].files:
        return [str(k) for k in range(len(alternatives))]
    paths = [group[0].files[0] for group in alternatives]
    common = os.path.commonpath([path.absolute().parent for path in paths])
    relative = [path.absolute().relative_to(common).as_posix() for path in paths]
    for labels in ([path.stem for path in paths], relative):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{label} ({k + 1})" for k, label in enumerate(relative)]


def _hash_values(data: xr.Dataset | xr.DataArray) -> str:
    """Return a cache key from the values, which their owner may change between two runs."""
    digest = hashlib.sha1(usedforsecurity=False)
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name="_")
    for name, variable in dataset.variables.items():
        digest.update(f"{name}{dict(variable.sizes)}".encode())
        if variable.chunks:
            digest.update(variable.data.name.encode())
        else:
            values = variable.values
            digest.update((values.astype(str) if values.dtype.kind in "OT" else values).tobytes())
    return digest.hexdigest()


def _load_network(entry: Any, table: PartTable, cache: FileCache) -> LoadedNetwork:
    """Load one file or network, and split it if the table asks for half of a 2x-thru."""
    measurement = None
    if table.measurement is not None:
        measurement = _load_network(table.measurement, PartTable(), cache)
    split_key = table.half, measurement and measurement.cache_key
    if isinstance(entry, xr.Dataset | xr.DataArray):
        files: list[Path] = []
        read: Callable[[], Any] = partial(entry.copy, deep=True)
        key: Hashable = ("network", _hash_values(entry), split_key)
    else:
        path = entry if isinstance(entry, Path) else cache.path(entry)
        files, read = [path], partial(_read_network_file, path, table)
        key = ("file", cache.file_key(path), table.mixed_mode, split_key)
        if path.suffix.lower() == ".flt":
            _check_filter_options(table, path)
            return LoadedNetwork(None, files, key)

    def load() -> tuple[xr.Dataset, tuple[int, ...] | None]:
        given = as_network(read())
        network = _to_single_ended(given)
        if table.half:
            left, right = sdla_xr.models.split_2xthru(
                network, measurement=measurement and measurement.network
            )
            network = right if table.half == "right" else left
        return network, _mixed_mode_ports(given)

    network, ports = cache.get(key, load)
    return LoadedNetwork(network, files + (measurement.files if measurement else []), key, ports)


def _check_filter_options(table: PartTable, path: Path) -> None:
    for option in ("half", "loss_scale", "ports", "mixed_mode"):
        if getattr(table, option) is not None:
            raise SdlaError(
                f"{option!r} is for S-parameters, and {path.name} is a filter",
                code="settings.invalid",
            )


def _mixed_mode_ports(network: xr.Dataset) -> tuple[int, ...] | None:
    if not is_mixed_mode(network):
        return None
    terminals = zip(network["positive"].values, network["negative"].values, strict=True)
    return tuple(int(port) for pair in terminals for port in pair if port)


def _read_network_file(path: Path, table: PartTable) -> xr.Dataset:
    if path.suffix.lower() == ".nc":
        from sdla_xr.io.archive import read_archive

        return read_archive(path).to_dataset().assign_attrs(source=str(path))
    return read_touchstone(path, mixed_mode=table.mixed_mode)


def _to_single_ended(network: xr.Dataset) -> xr.Dataset:
    network = as_square_network(single_ended(network) if is_mixed_mode(network) else network)
    if selected_mode(network) == "common":
        raise SdlaError(
            "the network holds only the common mode, which does not carry the signal; "
            "give both modes or 'diff'",
            code="network.modes",
        )
    return rename_clashes(network, RESULT_NAMES)


def _load_transfer_or_steps(table: PartTable, cache: FileCache) -> LoadedNetwork:
    """Make a network from a transfer function, or from measured TDT and TDR steps."""
    from sdla_xr.io.waveform import read_waveform

    names = ["transfer"] if table.kind == "transfer" else ["tdt", "tdr", "incident"]
    given = {name: value for name in names if (value := getattr(table, name)) is not None}
    paths = {name: cache.path(value) for name, value in given.items() if isinstance(value, str)}
    key = tuple(
        (name, cache.file_key(paths[name]) if name in paths else _hash_values(value))
        for name, value in given.items()
    )

    def load() -> xr.Dataset:
        if table.kind == "tdt":
            steps: dict[str, Any] = given | {n: read_waveform(p) for n, p in paths.items()}
            return sdla_xr.models.from_steps(**steps)
        if not paths:
            return sdla_xr.models.from_transfer(given["transfer"])
        stored = as_square_network(read_touchstone(paths["transfer"]))
        if stored.sizes["port_in"] != 1:
            raise SdlaError(
                f"{paths['transfer']}: a transfer function must be a one-port file",
                code="link.port_count",
                place=str(paths["transfer"]),
            )
        return sdla_xr.models.from_transfer(stored["s"].squeeze(["port_out", "port_in"], drop=True))

    return LoadedNetwork(cache.get(key, lambda: as_square_network(load())), [*paths.values()], key)
