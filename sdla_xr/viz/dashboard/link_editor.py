"""A link that is being changed on the dashboard. Each change recomputes only what it affects."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.core.diagnostics import collect_warnings, read_warnings, warning_attrs
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data
from sdla_xr.link import Link, stages
from sdla_xr.viz.dashboard.controls import control_values, table_after_change
from sdla_xr.viz.dashboard.live_results import LiveLinkResults, same_tables


def _needs_no_waveform(link: Link) -> bool:
    return stages.validated_tables(link).runs_without_waveform


class LinkEditor:
    """The link as it was opened, the results of its present settings, and its scope."""

    def __init__(self, link: Link, wave: Data | None, allow_ami: bool) -> None:
        self.original = self._saved = link
        self._allow_ami = allow_ami
        stages.check_ami_allowed(link, allow_ami)
        self.reads_scope = wave is None and "resource" in link.tables.get("acquisition", {})
        self._wave = wave
        with collect_warnings(quiet=True) as self._acquisition_warnings:
            makes_its_own = self.reads_scope or stages.synthesizes_for_models(link)
            if wave is None and not (makes_its_own or _needs_no_waveform(link)):
                self._wave = link.acquire(allow_ami=allow_ami)
        self._stream: Generator[xr.DataTree, None, None] | None = None
        self.following, self.acquisitions = False, 0
        self.results = LiveLinkResults(link, self._run_front_end(link))

    @property
    def link(self) -> Link:
        """The link with its present settings."""
        return self.results.link

    @property
    def unsaved(self) -> bool:
        """Whether a setting differs from the link that was last opened or saved."""
        return control_values(self.link) != control_values(self._saved)

    def _run_front_end(self, link: Link) -> xr.DataTree:
        """Run the link as far as its test points."""
        link = stages.front_end(link)
        with collect_warnings(quiet=True):
            if self.following:
                if self._stream is None:
                    self._stream = link.follow(allow_ami=self._allow_ami)
                tree = next(self._stream)
            else:
                tree = link.run(self._wave, allow_ami=self._allow_ami)
        self.acquisitions += 1
        tree.attrs.update(warning_attrs([*self._acquisition_warnings, *read_warnings(tree)]))
        return tree

    def _release_scope(self) -> None:
        """End the stream of acquisitions, which restores the scope's settings."""
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.close()

    def change(self, key: str, value: Any) -> None:
        """Set one control. If the link refuses the value, nothing changes."""
        name, content = table_after_change(self.link, self.original, key, value)
        self.show(self.link.replace(**{name: content}))

    def show(self, link: Link) -> None:
        """Make `link` the present one, and run only the stages that differ from the last one's."""
        if same_tables(*(stages.front_end(one).tables for one in (link, self.link))):
            self.results = LiveLinkResults(link, self.results.tree, self.results)
        else:
            self._rerun(link)

    def _rerun(self, link: Link) -> None:
        self._release_scope()
        try:
            self.results = LiveLinkResults(link, self._run_front_end(link))
        except SdlaError:
            self._release_scope()
            raise

    def reset(self) -> None:
        """Go back to the link as it was opened."""
        self._rerun(self.original)

    def follow(self, on: bool) -> None:
        """Start or stop taking one acquisition after another from the scope."""
        if on and not self.reads_scope:
            raise SdlaError(
                "this link reads no scope: give [acquisition] a resource", code="argument.missing"
            )
        self.following = on
        if not on:
            self._release_scope()

    def advance(self) -> None:
        """Take the scope's next acquisition."""
        if self.following:
            try:
                self.results = LiveLinkResults(self.link, self._run_front_end(self.link))
            except SdlaError:
                self.follow(False)
                raise

    @property
    def default_file_name(self) -> str:
        """The name that the page offers for saving."""
        return f"{Path(stages.file_name(self.original) or 'link').stem}-edited.toml"

    def save_path(self, name: str) -> Path:
        """Return where a link of this name is saved: beside the original, and nowhere else."""
        has_folder = any(c in name for c in "/\\:")
        if has_folder or not (name.lower().endswith(".toml") and name.isprintable()):
            raise SdlaError(
                f"give a file name that ends in .toml, with no folder, not {name!r}",
                code="file.unwritable",
            )
        return stages.base_folder(self.original) / name

    def save(self, path: Path) -> None:
        """Write the link with its present settings."""
        self.link.save(path)
        self._saved = self.link
