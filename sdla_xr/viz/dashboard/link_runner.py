"""Running one link after another for the dashboard. Each recomputes only what has changed."""

from collections.abc import Generator
from typing import Any

import xarray as xr

from sdla_xr.core.diagnostics import WarningRecord, collect_warnings, read_warnings, warning_attrs
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.progress import progress_task
from sdla_xr.core.schema import Data
from sdla_xr.link import Link, stages
from sdla_xr.viz.dashboard.builder.folder import WorkFolder
from sdla_xr.viz.dashboard.live_results import LiveLinkResults, same_tables


class LinkRunner:
    """The `results` of the link that ran last, and its scope. `wave` replaces a link's own."""

    def __init__(self, wave: Data | None, allow_ami: bool, folder: WorkFolder) -> None:
        self.given_wave, self._allow_ami, self._folder = wave, allow_ami, folder
        self.results: LiveLinkResults | None = None
        self.following, self.acquisitions = False, 0
        self._stream: Generator[xr.DataTree, None, None] | None = None
        # Each stage with the tables and files that it came from. A superseded run leaves them too.
        self._wave: tuple[Any, Data | None, list[WarningRecord]] = (None, None, [])
        self._front_end: tuple[Any, xr.DataTree] | None = None

    def reads_scope(self, link: Link) -> bool:
        """Return whether the link's waveform comes from a scope."""
        return self.given_wave is None and "resource" in link.tables.get("acquisition", {})

    def run(self, link: Link) -> None:
        """Give `results` those of this link. If that fails, they stay as they were."""
        stages.check_ami_allowed(link, self._allow_ami)
        if self._front_end is None or not same_tables(self._inputs(link), self._front_end[0]):
            self._release_scope()
            self.following &= self.reads_scope(link)
            self._run_front_end(link)
        self._finish(link)

    def _inputs(self, link: Link) -> list[Any]:
        """Return what the test points follow. A file may have been saved again under its name."""
        return [stages.front_end(link).tables, self._folder.file_stamps(link.tables)]

    def _finish(self, link: Link) -> None:
        assert self._front_end is not None
        with progress_task("Equalizing and measuring", 1):
            self.results = LiveLinkResults(link, self._front_end[1], self.results)

    def _waveform(self, link: Link) -> tuple[Data | None, list[WarningRecord]]:
        """Return the waveform and its warnings; None if each run takes or makes its own."""
        makes_its_own = self.reads_scope(link) or stages.synthesizes_for_models(link)
        needs_none = stages.validated_tables(link).runs_without_waveform
        if self.given_wave is not None or makes_its_own or needs_none:
            return self.given_wave, []
        tables = {name: link.tables.get(name, {}) for name in ("acquisition", "source")}
        inputs = [tables, self._folder.file_stamps(tables)]
        if not same_tables(inputs, self._wave[0]):
            with progress_task("Reading the waveform", 1), collect_warnings(quiet=True) as warnings:
                self._wave = inputs, link.acquire(allow_ami=self._allow_ami), warnings
        return self._wave[1:]

    def _run_front_end(self, link: Link) -> None:
        """Run the link as far as its test points."""
        inputs = self._inputs(link)
        (wave, warnings), front_end = self._waveform(link), stages.front_end(link)
        label = (
            "Acquiring from the scope" if self.reads_scope(link) else "Computing the test points"
        )
        with progress_task(label, 1), collect_warnings(quiet=True):
            if self.following:
                # A stream that has raised has ended, so it is kept only after it has yielded.
                stream = self._stream or front_end.follow(allow_ami=self._allow_ami)
                self._stream = None
                tree, self._stream = next(stream), stream
            else:
                tree = front_end.run(wave, allow_ami=self._allow_ami)
            self.acquisitions += 1
            tree.attrs.update(warning_attrs([*warnings, *read_warnings(tree)]))
            self._front_end = inputs, tree

    def _release_scope(self) -> None:
        """End the stream of acquisitions, which restores the scope's settings."""
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close()

    def follow(self, on: bool) -> None:
        """Start or stop taking one acquisition after another from the scope."""
        if on and not (self.results and self.reads_scope(self.results.link)):
            raise SdlaError(
                "this link reads no scope: give [acquisition] a resource", code="argument.missing"
            )
        self.following = on
        if not on:
            self._release_scope()

    def advance(self) -> None:
        """Take the scope's next acquisition."""
        if self.following and self.results:
            try:
                self._run_front_end(self.results.link)
                self._finish(self.results.link)
            except SdlaError:
                self.follow(False)
                raise
