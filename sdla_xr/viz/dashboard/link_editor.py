"""A link that is being changed on the dashboard: its draft, and the results that belong to it."""

from pathlib import Path
from typing import Any, NamedTuple

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data
from sdla_xr.link import Link, stages
from sdla_xr.link.file_cache import FileCache
from sdla_xr.viz.dashboard.builder.draft import DraftState, LinkDraft
from sdla_xr.viz.dashboard.builder.folder import WorkFolder
from sdla_xr.viz.dashboard.builder.previews import network_results
from sdla_xr.viz.dashboard.builder.problems import LinkProblem, find_problems, run_problem
from sdla_xr.viz.dashboard.controls import table_after_change
from sdla_xr.viz.dashboard.link_runner import LinkRunner
from sdla_xr.viz.dashboard.link_saver import LinkSaver
from sdla_xr.viz.dashboard.live_results import LiveLinkResults, same_tables
from sdla_xr.viz.dashboard.results import DashboardResults


class _CheckedDraft(NamedTuple):
    """A state of the draft as a link, or else why it is none."""

    revision: int
    link: Link | None
    problems: list[LinkProblem]


class LinkOutcome(NamedTuple):
    """What came of one revision. Results that are `outdated` are those of an earlier one."""

    revision: int
    results: DashboardResults | None
    outdated: bool = False
    failure: LinkProblem | None = None


class LinkEditor:
    """The link as it was opened, its draft, and what came of running that.

    The draft may change on one thread while `update` or `change` runs on another. Files are taken
    from under `folder`. Unless it is `strict`, a link that fails to run opens all the same.
    """

    def __init__(
        self,
        link: Link,
        wave: Data | None,
        allow_ami: bool,
        folder: Path | None = None,
        strict: bool = True,
    ) -> None:
        stages.check_ami_allowed(link, allow_ami)
        # To go back to a value that the side panel has changed is to go back to `panel_start`.
        self.original = self.panel_start = self._last_valid = link
        self.folder = WorkFolder(folder or Path.cwd(), stages.base_folder(link), link.tables)
        self.draft, self.runner = LinkDraft(link.tables), LinkRunner(wave, allow_ami, self.folder)
        self.saver = LinkSaver(link, self.folder)
        self._checked, self._network_cache = _CheckedDraft(0, link, []), FileCache(self.folder.base)
        self.outcome = LinkOutcome(-1, None)
        with self.folder.opening():
            self.update(strict)

    @property
    def results(self) -> DashboardResults | None:
        """What the views show; None while there is nothing to show."""
        return self.outcome.results

    @property
    def link(self) -> Link:
        """The link with its present settings; while those have a mistake, the last without one."""
        return self._check(self.draft.state).link or self._last_valid

    @property
    def has_run(self) -> bool:
        """Whether the results are those of the whole link as it is now."""
        outcome = self.outcome
        is_current = outcome.revision == self.draft.state.revision and not outcome.outdated
        return is_current and outcome.results is not None and outcome.results is self.runner.results

    @property
    def unsaved(self) -> bool:
        """Whether the draft differs from the link that was last opened or saved."""
        tables, saved = self.draft.state.tables, self.saver.tables
        return not all(same_tables(tables.get(key), saved.get(key)) for key in {*tables, *saved})

    def _check(self, state: DraftState) -> _CheckedDraft:
        if (checked := self._checked).revision != state.revision:
            problems, link = find_problems(state), None
            if not problems:
                tables = dict.fromkeys(self.original.tables) | state.tables
                link = self._last_valid = self.original.replace(**tables)
            checked = self._checked = _CheckedDraft(state.revision, link, problems)
        return checked

    def problems(self, state: DraftState) -> list[LinkProblem]:
        """Return what keeps a state from running, as far as that is known yet."""
        outcome = self.outcome
        failure = outcome.failure if outcome.revision == state.revision else None
        return self._check(state).problems or ([failure] if failure else [])

    def update(self, strict: bool = False) -> None:
        """Run the draft if it has changed. Of an incomplete one, show what can be shown."""
        state, before = self.draft.state, self.outcome
        if state.revision == before.revision:
            return
        link, failure = self._check(state).link, None
        # A folder's content and its symbolic links may have changed since the edit was accepted.
        for keys, error in (refused := self.folder.refusals(state.tables)).items():
            link, failure = None, LinkProblem(keys, str(error), is_from_run=True)
        if link is not None:
            try:
                self.runner.run(link)
                self.panel_start, self.outcome = (
                    link,
                    LinkOutcome(state.revision, self.runner.results),
                )
                return
            except SdlaError as error:
                if strict and error.code != "link.no_waveform":
                    raise
                ran_before = before.revision == state.revision - 1 and not before.failure
                failure = run_problem(state, error, ran_before)
            except MemoryError:
                if strict:
                    raise
                text = "there is not enough memory to run the link with this value"
                failure = LinkProblem(next(iter(state.recent), ()), text, is_from_run=True)
        self.runner.follow(False)
        self.outcome = self._incomplete_outcome(state, failure, bool(refused))

    def _incomplete_outcome(
        self, state: DraftState, failure: LinkProblem | None, is_refused: bool
    ) -> LinkOutcome:
        """Keep the results of the whole link while it is mended, or else show its networks."""
        has_waveform = (
            failure is None or failure.keys != ("acquisition",) or failure.kind != "needed"
        )
        if has_waveform and isinstance(self.results, LiveLinkResults):
            return LinkOutcome(state.revision, self.results, True, failure)
        networks = None if is_refused else network_results(state.tables, self._network_cache)
        return LinkOutcome(state.revision, networks, False, failure)

    def change(self, key: str, value: Any) -> None:
        """Set one control of the side panel. If the link refuses the value, nothing changes."""
        state = self.draft.state
        if not self.has_run:
            raise _incomplete_error()
        name, content = table_after_change(self.link, self.panel_start, key, value)
        link, before = self.link.replace(**{name: content}), self.runner.results
        try:
            self.runner.run(link)
            with self.draft.lock:
                if self.draft.state is not state:
                    raise SdlaError("the link was edited meanwhile", code="plot.link_incomplete")
                self.draft.commit(link.tables)
                self._last_valid, revision = link, self.draft.state.revision
                self._checked = _CheckedDraft(revision, link, [])
                self.outcome = LinkOutcome(revision, self.runner.results)
        except Exception:
            self.runner.results = before
            raise

    def advance(self) -> None:
        """Take the scope's next acquisition, if it is being followed."""
        if self.has_run:
            try:
                self.runner.advance()
            finally:
                self.outcome = self.outcome._replace(results=self.runner.results)

    def reset(self) -> None:
        """Go back to the link as it was opened. This is one more step of undo."""
        self.draft.commit(self.original.tables)

    def save(self, name: str, *, overwrite: bool, trusted: bool) -> dict[str, Any]:
        """Write the draft, unless it has a mistake with which the file would not open again."""
        if (link := self._check(self.draft.state).link) is None:
            raise _incomplete_error("Not saved: ")
        return self.saver.save(link, name.strip(), overwrite=overwrite, trusted=trusted)


def _incomplete_error(prefix: str = "") -> SdlaError:
    return SdlaError(
        f"{prefix}the link has a mistake, or lacks a value. Mend that first, or undo it",
        code="plot.link_incomplete",
    )
