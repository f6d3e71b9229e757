"""`Link`: the description of a measurement and a simulation, and running it."""

import tomllib
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Self, Unpack

import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, collect_warnings, warning_attrs
from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.progress import follow_progress
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import Data
from sdla_xr.core.settings import validate
from sdla_xr.core.time_axis import time_axis
from sdla_xr.io.files import PathLike, atomic_write, existing_file, user_path
from sdla_xr.io.toml import read_tables
from sdla_xr.link import inputs
from sdla_xr.link.config import LinkTables, toml
from sdla_xr.link.config.keywords import LinkKeywords
from sdla_xr.link.file_cache import FileCache
from sdla_xr.link.filters.designer import FilterDesigner
from sdla_xr.link.run import run_link, run_without_waveform


class Link:
    """A measurement path and a simulation path that share one transmitter.

    The measurement path is the circuit that was measured: Tx, `deembed` blocks, scope. The
    simulation path is the one to be seen: Tx, `embed` blocks, Rx. A link never changes; `replace`
    gives a changed copy.

    Parameters
    ----------
    folder : str or path, optional
        The folder from which relative paths start.
    **tables : dict or list of dict
        The tables of a link file, in SI units: `acquisition` or `source`, `tx`, `deembed`, `probe`,
        `scope`, `embed`, `rx`, `aggressor`, `test_points`, `bandwidth`, `filters`, `receiver`,
        `measure`, `statistical_eye`, `com`, `keep` and `limits`. Where a link file takes `file`,
        Python may give a `network`, whose extra dimensions become sweeps.

    Notes
    -----
    The method is that of Tektronix's application note "Serial Data Link Analysis". Both paths are
    solved at each frequency, with all reflections and coupling. With ``M(f)`` from the Tx's
    Thevenin voltage to the scope's channels, and ``P(f)`` from that voltage to a plane of either
    path, the filter of a test point is ``P(f) M(f)^-1``, limited in gain and in bandwidth.

    Examples
    --------
    >>> fixture = sdla_xr.read_touchstone("datasets/backplane/fixture.s4p")
    >>> sdla_xr.Link(
    ...     deembed=[{"name": "fixture", "network": fixture}], test_points={"pins": "fixture.in"}
    ... )
    <sdla_xr.Link>
      measurement path: tx > fixture > scope
      simulation path:  tx > rx
      test points:      pins (fixture.in)
    """

    def __init__(self, *, folder: PathLike = ".", **tables: Unpack[LinkKeywords]) -> None:
        self._set_up(tables, FileCache(user_path(folder).absolute()), "")

    def _set_up(self, tables: Mapping[str, Any], cache: FileCache, name: str) -> Self:
        self._given, self._cache, self._name = toml.copy_tables(tables), cache, name
        self._tables = validate(LinkTables, self._given, name)
        return self

    @classmethod
    def from_file(cls, path: PathLike) -> Self:
        """Read a link file.

        Parameters
        ----------
        path : str or path
            A TOML file. Relative paths in it start from its folder.

        Returns
        -------
        Link
            The link. The files that it names are read when they are first needed.

        Examples
        --------
        >>> link = sdla_xr.Link.from_file("datasets/backplane/link.toml")
        >>> link.tables["embed"]
        [{'name': 'backplane', 'file': 'backplane.s4p'}]
        """
        file = existing_file(path)
        cache = FileCache(file.parent.absolute())
        return cls.__new__(cls)._set_up(read_tables(file), cache, str(file))

    @property
    def tables(self) -> dict[str, Any]:
        """A copy of the tables as they were given."""
        return toml.copy_tables(self._given)

    def replace(self, **tables: Unpack[LinkKeywords]) -> Self:
        """Return a copy with some tables replaced.

        Parameters
        ----------
        **tables : dict, list of dict or None
            Whole tables, as for `Link`. None removes a table.

        Returns
        -------
        Link
            The changed copy. It does not read again the files that this link has read.

        Examples
        --------
        >>> link = sdla_xr.Link(tx={"impedance": 45}, rx={"impedance": 55})
        >>> link.replace(tx=None, rx={"impedance": 60}).tables
        {'rx': {'impedance': 60}}
        """
        return type(self).__new__(type(self))._set_up(self._given | tables, self._cache, self._name)

    def save(self, path: PathLike) -> None:
        """Write a link file. A link that holds networks or waveforms from Python cannot be saved.

        Parameters
        ----------
        path : str or path
            The TOML file to write. Relative paths are rewritten to reach the same files from there.

        Examples
        --------
        >>> sdla_xr.Link.from_file("datasets/backplane/link.toml").save("copy.toml")
        >>> sdla_xr.Link.from_file("copy.toml").tables["embed"][0]["file"]
        'datasets/backplane/backplane.s4p'
        """
        tables = toml.rebase_paths(self._given, self._cache.folder, user_path(path).parent)
        if toml.has_python_data(tables):
            raise SdlaError(
                f"{path}: a link file cannot hold data from Python. Write the data to a file, and "
                "name it with 'file'",
                code="link.python_data",
                place=str(path),
            )
        with atomic_write(path) as temporary:
            temporary.write_text(toml.to_file_text(tables), encoding="utf-8")

    def acquire(self, *, allow_ami: bool = False) -> xr.Dataset:
        """Return the waveform that drives the link: from its files, its scope or its `[source]`.

        Parameters
        ----------
        allow_ami : bool, optional
            Let the source run its IBIS-AMI model, which is native code.

        Returns
        -------
        xarray.Dataset
            ``v(..., channel, time)`` in volts, deskewed and averaged as `[acquisition]` says. The
            channels of a capture are "a" and "b", "a" alone, or "diff".

        Examples
        --------
        >>> wave = sdla_xr.Link.from_file("datasets/backplane/link.toml").acquire()
        >>> wave["channel"].values.tolist()
        ['a', 'b']
        """
        tables = self._tables
        with located(self._name):
            if tables.source and tables.source.ami:
                from sdla_xr.link.ami.run import send_source

                self._check_ami_allowed(allow_ami, "source")
                return send_source(tables, self._cache)
            if tables.source:
                return inputs.synthesize_source(tables.source)
            if not tables.acquisition.inputs:
                raise SdlaError(
                    "the link has no waveform: add [acquisition] or [source], or pass one to run()",
                    code="link.no_waveform",
                )
            return inputs.acquire(tables.acquisition, self._cache)

    @quantities(sample_interval="s")
    def filters(
        self,
        sample_interval: float | str | None = None,
        *,
        channels: Sequence[str] | None = None,
        allow_ami: bool = False,
    ) -> xr.Dataset:
        """Design the FIR filters from the input channels to each test point.

        Parameters
        ----------
        sample_interval : float or str, optional
            The time between taps, in seconds. By default that of the link's own waveform.
        channels : sequence of str, optional
            ``["a", "b"]`` (two legs), ``["a"]`` (one line) or ``["diff"]``. By default they follow
            from the link's inputs, or else from the ports of its blocks.
        allow_ami : bool, optional
            Let IBIS-AMI models run, where that is needed for the sample interval or for their
            analog models. The filters hold those, and end at the first repeater.

        Returns
        -------
        xarray.Dataset
            For `.sdla.apply` or `run`. Each variable has the link's sweeps in front.

            - ``taps(test_point, mode, channel, lag)``, with `lag` in seconds, and their
              ``transfer(test_point, mode, channel, frequency)``.
            - ``peak_gain`` and ``noise_gain`` ``(test_point, mode)``, in dB against a thru.
            - ``delay(test_point)`` in seconds, and ``trim_error(test_point)`` as a share of the
              step response.
            - ``passband`` and ``stopband``, in Hz.
            - The coordinate ``slow_gain``: the DC gain that comes later than the taps.

        Notes
        -----
        The taps are the inverse FFT of the transfer function, on a grid that grows until the
        response has settled. They are trimmed while the step response stays within `tolerance`.

        Examples
        --------
        >>> link = sdla_xr.Link(deembed=[{"model": "attenuator", "loss": 6}])
        >>> gain = link.filters(25e-12)["peak_gain"].sel(test_point="rx.in")
        >>> round(gain.item(), 1)
        6.0
        """
        tables = self._tables
        # Collecting the warnings makes each one appear once.
        with collect_warnings(), located(self._name):
            if sample_interval is None:
                if not (tables.source or tables.acquisition.inputs):
                    raise SdlaError(
                        "the link has no waveform, so give sample_interval, in seconds",
                        code="link.no_waveform",
                    )
                sample_interval = time_axis(self.acquire(allow_ami=allow_ami)).step
            if tables.ami_models:
                from sdla_xr.link.ami.hops import first_hop_tables

                check = partial(self._check_ami_allowed, allow_ami, *tables.ami_models)
                tables = first_hop_tables(tables, self._cache, check)
            own_channels = ["diff"] if tables.source else list(tables.acquisition.inputs)
            channels = channels or own_channels or None
            return FilterDesigner(tables, self._cache, sample_interval, channels).filters()

    def run(
        self,
        wave: Data | None = None,
        *,
        filters: xr.Dataset | None = None,
        allow_ami: bool = False,
        progress: Callable[[str, float], object] | None = None,
    ) -> xr.DataTree:
        """Compute every test point, and the receiver and the measurements if the link has them.

        Parameters
        ----------
        wave : xarray.Dataset or xarray.DataArray, optional
            A waveform in volts, with one channel or two, in place of the link's own. Dask input
            gives a lazy result.
        filters : xarray.Dataset, optional
            All that `filters` returned for this link, to save designing them again.
        allow_ami : bool, optional
            Let the link run its IBIS-AMI models, which are native code.
        progress : callable, optional
            Called during long steps with the step's name and the share of it that is done, from 0
            to 1. Steps may overlap, and calls may come from other threads.

        Returns
        -------
        xarray.DataTree
            The tree that `write_archive` stores, with these groups:

            - ``waveforms``: ``v(..., test_point, mode, time)`` in volts. Samples on which a filter
              has not settled are left out.
            - ``filters``, and ``networks/<name>`` for each block.
            - ``receiver``, ``eye`` and ``measurements``, if the link asks for them. With limits,
              ``measurements`` has a ``verdict`` for each test point, and ``passed``.
            - ``statistical_eye`` and ``com``, if the link has those tables. They need no waveform;
              without one, the result has only these and the networks.
            - ``transmitter``, ``aggressors/<name>`` and ``repeaters/<name>``: what other IBIS-AMI
              models than the receiver's returned.

            The link's `keep` table can leave out waveforms, modes and arrays for each edge.
            Its attributes hold the link's text, the checksums of its input files, the choices and
            the warnings; see `.sdla.diagnostics`.

        Examples
        --------
        >>> link = sdla_xr.Link(
        ...     source={"symbol_rate": 5e9, "sample_interval": 25e-12, "symbols": 200},
        ...     embed=[{"model": "attenuator", "loss": 20}],
        ...     test_points={"far": "rx.in"},
        ... )
        >>> v = link.run()["waveforms"]["v"].sel(test_point="far", mode="diff")
        >>> round(float(v.max() - v.min()), 2)
        0.1
        """
        listening: AbstractContextManager[None] = nullcontext()
        if progress:
            listening = follow_progress(lambda task: progress(task.label, task.share))
        with collect_warnings() as warnings, located(self._name), listening:
            self._check_ami_allowed(allow_ami, *self._tables.ami_models)
            is_own_wave = wave is None
            if is_own_wave and self._tables.runs_without_waveform:
                result = run_without_waveform(self._tables, self._cache)
            else:
                if is_own_wave and not (self._tables.source and self._tables.ami_models):
                    wave = self.acquire()
                result = run_link(self._tables, self._cache, wave, is_own_wave, filters)
        result.attrs |= {"link": toml.to_text(self._given), **warning_attrs(warnings)}
        return result

    def _check_ami_allowed(self, allowed: bool, *places: str) -> None:
        for place, model in self._tables.ami_models.items():
            if place in places and not allowed:
                raise SdlaError(
                    f"{place}: {model.file} is an IBIS-AMI model, which is native code and can do "
                    "all that you can. If you trust it, pass --allow-ami (in Python, "
                    "allow_ami=True)",
                    code="link.ami_not_allowed",
                    place=place,
                )

    def check(self) -> list[str]:
        """List the problems of the link's data and filters, each with what to do about it.

        It looks for data that is not passive, reciprocal or causal, for much boost, for a record
        shorter than the filters, and for all that designing the filters warns of. It uses no scope
        and runs no IBIS-AMI model; the filters are then designed for 100 GS/s. Each hop between
        repeaters is checked on its own, with the analog models of its kits.

        Returns
        -------
        list of str
            One message for each problem. It is empty if none was found.

        Examples
        --------
        >>> sdla_xr.Link(deembed=[{"model": "attenuator", "loss": 6}]).check()
        []
        """
        return [str(warning) for warning in self._find_problems()]

    def _find_problems(self) -> list[WarningRecord]:
        from sdla_xr.link.check import check_link

        tables = self._tables
        has_files = tables.acquisition.inputs and not tables.acquisition.scope
        has_plain_source = tables.source and not tables.source.ami
        acquire = self.acquire if has_files or has_plain_source else None
        with located(self._name):
            return check_link(tables, self._cache, acquire)

    def follow(
        self,
        *,
        count: int | None = None,
        references: Mapping[int, str] | None = None,
        math: Mapping[int, str] | None = None,
        resource: str | None = None,
        averages: int | None = None,
        folder: str | None = None,
        allow_ami: bool = False,
    ) -> Generator[xr.DataTree, None, None]:
        """Run the link on each acquisition of its scope, over one connection.

        The filters are designed again only when the time base changes.

        Parameters
        ----------
        count : int, optional
            The number of acquisitions. By default it goes on until the generator is closed.
        references : mapping of int to str, optional
            Reference slots of a Tektronix scope, and the trace to send to each after every
            acquisition. A trace is "test_point:mode", a test point alone (its "diff" mode), or the
            receiver's "equalized", "data" or "clock".
        math : mapping of int to str, optional
            Math channels of a Tektronix scope, and the test point whose filter each is given.
        resource : str, optional
            The VISA address of a scope, in place of the link's. The inputs of a link that names
            files are then CH1 and CH2.
        averages : int, optional
            The number of triggers that the scope averages, in place of the link's.
        folder : str, optional
            The folder on the scope for the reference and filter files.
        allow_ami : bool, optional
            Let the link run its IBIS-AMI models, which are native code.

        Yields
        ------
        xarray.DataTree
            What `run` returns, for each acquisition, and whole whatever the `keep` table says.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(5e9, 20e-12, symbols=500)
        >>> link = sdla_xr.Link(acquisition={"a": "CH1"}, test_points={"far": "rx.in"})
        >>> with sdla_xr.SimulatedScope(wave) as scope:
        ...     results = list(link.follow(count=2, resource=scope.resource))
        >>> len(results)
        2
        """
        from sdla_xr.link import live

        given = {"count": count, "references": references or {}, "math": math or {}}
        settings = validate(live.LiveSettings, given | {"folder": folder}, "follow")
        with located(self._name):
            table = live.scope_acquisition(self._tables, self._given, resource, averages)
            live.check_traces(self._tables, settings)
        link = self.replace(acquisition=table, keep=None)
        return live.follow_scope(link._tables, partial(link.run, allow_ami=allow_ami), settings)

    def _repr_svg_(self) -> str:
        """Return the link's diagram, which a notebook shows."""
        from sdla_xr.link.diagram import diagram_rows
        from sdla_xr.link.diagram_svg import diagram_svg

        planes = {} if self._tables.runs_without_waveform else self._tables.points
        return diagram_svg(diagram_rows(tomllib.loads(toml.to_text(self.tables)), planes))

    def __repr__(self) -> str:
        tables = self._tables
        title = f"sdla_xr.Link {self._name}" if self._name else "sdla_xr.Link"
        measured = ["tx", *tables.blocks("deembed"), "probe" if tables.probe else "scope"]
        points = ", ".join(n if n == p else f"{n} ({p})" for n, p in tables.points.items())
        return (
            f"<{title}>\n"
            f"  measurement path: {' > '.join(measured)}\n"
            f"  simulation path:  {' > '.join(['tx', *tables.blocks('embed'), 'rx'])}\n"
            f"  test points:      {points}"
        )
