"""A link's insides, for the dashboard and the commands, and running it one stage at a time."""

import tomllib
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.errors import located
from sdla_xr.link import measurements
from sdla_xr.link.config import LinkTables, MeasureTable, toml
from sdla_xr.link.config.com_table import COM
from sdla_xr.link.config.statistical_table import STATISTICAL_EYE
from sdla_xr.link.link import Link
from sdla_xr.link.receiver import known_signalling, receive_test_point
from sdla_xr.link.strobe import STROBE


def file_name(link: Link) -> str:
    """Return the path of the link's file as it was given; empty for a link made in Python."""
    return link._name


def base_folder(link: Link) -> Path:
    """Return the folder from which the link's paths start."""
    return link._cache.folder


def validated_tables(link: Link) -> LinkTables:
    """Return the tables with short forms written out and defaults filled in."""
    return link._tables


def plain_tables(link: Link) -> dict[str, Any]:
    """Return the tables as an archive holds them: plain values, and no data from Python."""
    return tomllib.loads(toml.to_text(link.tables))


def find_problems(link: Link) -> list[WarningRecord]:
    """Return what `Link.check` lists, as records with a code."""
    return link._find_problems()


def check_ami_allowed(link: Link, allowed: bool) -> None:
    """Raise if the link has an IBIS-AMI model anywhere, unless that is `allowed`."""
    with located(link._name):
        link._check_ami_allowed(allowed, *link._tables.ami_models)


def front_end(link: Link) -> Link:
    """Return the link as far as its test points, and an IBIS-AMI receiver, which loads them."""
    link = link.replace(keep=None)  # the later stages need the waveforms
    tables, statistical, limits = link._tables, None, None
    if tables.statistical_eye:  # it is part of the front end, with its limits
        signal = {} if tables.source else known_signalling(None, tables.receiver, tables.measure)
        statistical = signal | link.tables[STATISTICAL_EYE]
        limits = {STATISTICAL_EYE: tables.statistical_limits.model_dump(exclude_none=True)}
    if tables.com_limit:  # and so is COM
        limits = (limits or {}) | {COM: tables.com_limit.model_dump(exclude_none=True)}
    if tables.receiver and tables.receiver.ami:
        return link.replace(measure={**link.tables.get("measure", {}), "at": []}, limits=limits)
    return link.replace(receiver=None, measure=None, statistical_eye=statistical, limits=limits)


def run_receiver(link: Link, front: xr.DataTree) -> xr.Dataset:
    """Run the link's receiver on the result of its `front_end`, unless that has done so."""
    if "receiver" in front.children:
        return front["receiver"].to_dataset()
    return receive_test_point(link._tables, link._cache, front["waveforms"].to_dataset())


def synthesizes_for_models(link: Link) -> bool:
    """Return whether IBIS-AMI models shape the link's source, so that each run makes its own."""
    return bool(link._tables.source and link._tables.ami_models)


def measure_point(
    link: Link, front: xr.DataTree, receiver: xr.Dataset | None, point: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the eye and the measurements that a whole run gives, for one test point only."""
    limits = link._tables.limits_by_point.get(point)
    changes = {
        "measure": (link._tables.measure or MeasureTable()).model_copy(update={"at": [point]}),
        "limits": {point: limits.model_dump(exclude_none=True)} if limits else {},
    }
    tables, waveforms = link._tables.model_copy(update=changes), front["waveforms"].to_dataset()
    strobe = front[STROBE].to_dataset() if STROBE in front.children else None
    with located(link._name):
        return measurements.measure_test_points(tables, link._cache, waveforms, receiver, strobe)
