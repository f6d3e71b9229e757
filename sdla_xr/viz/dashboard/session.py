"""Answering the page's requests with plain values."""

import math
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.progress import Listener, ProgressTask, follow_progress
from sdla_xr.viz.charts.chart import Span
from sdla_xr.viz.dashboard.builder.requests import LinkBuilder
from sdla_xr.viz.dashboard.cards import ViewRequest
from sdla_xr.viz.dashboard.controls import control_groups
from sdla_xr.viz.dashboard.diagram import link_diagram
from sdla_xr.viz.dashboard.link_editor import LinkEditor
from sdla_xr.viz.dashboard.results import DashboardResults, Reference
from sdla_xr.viz.dashboard.serialize import ViewSerializer
from sdla_xr.viz.dashboard.side_panel import encode_choices
from sdla_xr.viz.dashboard.views import available_views
from sdla_xr.viz.dashboard.views.tables import overall_verdict

# What a page without the secret can do: all that the page of release 0.1 could.
_OPEN_ACTIONS = ("change", "reset", "follow", "advance", "save", "overwrite")


def page_frame(
    title: str, results: DashboardResults | None, reference: Reference | None = None
) -> dict[str, Any]:
    """Return all that surrounds a view. Warnings and choices become text here."""
    if results is None:
        empty: dict[str, Any] = {name: [] for name in ("views", "diagram", "warnings", "choices")}
        return empty | {"title": title, "verdict": None, "reference": reference and reference.name}
    verdict, before = overall_verdict(results), reference and reference.results
    warnings = [
        *results.warnings,
        *(w.about("before") for w in (before.warnings if before else [])),
    ]
    return {
        "title": title,
        "views": list(available_views(results, before)),
        "diagram": link_diagram(results),
        "verdict": verdict and asdict(verdict),
        "warnings": list(dict.fromkeys(map(str, warnings))),
        "choices": encode_choices(results.choices),
        "reference": reference and reference.name,
    }


def _zoom_window(ends: Any) -> Span | None:
    is_valid = ends and all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
    return (min(ends), max(ends)) if is_valid else None


class _SupersededError(Exception):
    """Stops work on a link that has been edited since."""


def _needs_secret() -> SdlaError:
    return SdlaError(
        "this needs the secret: open the whole address that the dashboard printed",
        code="plot.needs_secret",
    )


class DashboardSession:
    """One state for all the pages that are open, so that a reload loses no change.

    A request is `trusted` if its page has the secret. Any other may only do `_OPEN_ACTIONS`.
    """

    def __init__(self, title: str, source: DashboardResults | LinkEditor) -> None:
        self.title = title
        self.editor = source if isinstance(source, LinkEditor) else None
        self._source, self._builder = source, LinkBuilder(self.editor) if self.editor else None
        self.reference: Reference | None = None
        self.pages: weakref.WeakSet[Any] = weakref.WeakSet()
        self._threads: dict[str, ThreadPoolExecutor] = {}
        self._is_closing = False

    @property
    def results(self) -> DashboardResults | None:
        """What the views show at present; None for a link with nothing in it yet."""
        return self._source.results if isinstance(self._source, LinkEditor) else self._source

    @property
    def revision(self) -> int:
        """The number of changes that the link has had."""
        return self.editor.draft.state.revision if self.editor else 0

    def submit(self, thread: str, work: Callable[[], object]) -> None:
        """Do `work` on the thread of this name, after all that it was given before."""
        if thread not in self._threads:
            self._threads[thread] = ThreadPoolExecutor(1, f"sdla_xr dashboard {thread}")
        self._threads[thread].submit(work)

    def build(self, request: dict[str, Any], trusted: bool) -> dict[str, Any]:
        """Edit, describe or save the link's draft."""
        return self._trusted_builder(trusted).answer(request)

    def look_up(self, request: dict[str, Any], trusted: bool) -> dict[str, Any]:
        """List a folder, or plot the thru of a block."""
        return self._trusted_builder(trusted).look_up(request)

    def _trusted_builder(self, trusted: bool) -> LinkBuilder:
        if not trusted:
            raise _needs_secret()
        if self._builder is None:
            raise _read_only()
        return self._builder

    def answer(
        self, message: dict[str, Any], trusted: bool = False, listener: Listener | None = None
    ) -> dict[str, Any]:
        """Do the message's `action`, if it has one, and return its `view` for its `selections`.

        If the link is edited meanwhile, the work stops and starts again on the new link.
        """
        answer: dict[str, Any] = {"served": True}
        with self.editor.folder.reading() if self.editor else nullcontext():
            if action := message.get("action"):
                prefix = "Not changed: " if action["do"] == "change" else ""
                try:
                    with self._latest_link(listener):
                        answer |= self._do_action(trusted, **action)
                except SdlaError as error:
                    answer |= {"error": f"{prefix}{error}", "code": error.code}
                except _SupersededError:
                    answer |= {"error": f"{prefix}the link was edited meanwhile"} if prefix else {}
            while not self._is_closing:
                with suppress(_SupersededError), self._latest_link(listener):
                    return answer | self._view(message, trusted)
        return {"exception": "The server has stopped."}

    @contextmanager
    def _latest_link(self, listener: Listener | None) -> Iterator[None]:
        """Run the link if it has changed, and stop any work inside once it changes again."""
        revision = self.revision

        def follow(task: ProgressTask) -> None:
            if self._is_closing or self.revision != revision:
                raise _SupersededError
            if listener:
                listener(task)

        with follow_progress(follow):
            if self.editor:
                self.editor.update()
            yield

    def _view(self, message: dict[str, Any], trusted: bool) -> dict[str, Any]:
        answer: dict[str, Any] = {"rows": [], "view": None}
        results, before = self.results, self.reference and self.reference.results
        views = available_views(results, before) if results else {}
        request = ViewRequest(message.get("selections") or {}, _zoom_window(message.get("window")))
        serializer = ViewSerializer()
        if results and views:
            name = message["view"] if message.get("view") in views else next(iter(views))
            answer["view"] = name
            try:
                answer["rows"] = serializer.encode_rows(views[name](results, request))
            except SdlaError as error:
                answer |= {"error": str(error), "code": error.code}
        if self.editor:
            outcome = self.editor.outcome
            answer |= {"revision": outcome.revision, "outdated": outcome.outdated}
        return answer | {
            "selectors": request.selectors,
            "arrays": serializer.arrays,
            "frame": page_frame(self.title, results, self.reference),
            "editor": self._editor_state(trusted),
        }

    def _do_action(
        self, trusted: bool, /, do: str, key: str = "", value: Any = None
    ) -> dict[str, Any]:
        if (editor := self.editor) is None:
            raise _read_only()
        if not (trusted or do in _OPEN_ACTIONS):
            raise _needs_secret()
        if do == "change":
            editor.change(key, value)
        elif do == "reset":
            editor.reset()
        elif do == "keep_reference" and self.results and not editor.outcome.outdated:
            self.reference = Reference(f"the result of {time.strftime('%H:%M:%S')}", self.results)
        elif do == "drop_reference":
            self.reference = None
        elif do == "follow":
            editor.runner.follow(bool(value) and not editor.outcome.outdated)
        elif do == "advance":
            editor.advance()
        elif do in ("save", "overwrite"):
            with editor.draft.lock:
                return editor.save(str(value), overwrite=do == "overwrite", trusted=False)
        return {}

    def _editor_state(self, trusted: bool) -> dict[str, Any] | None:
        if (editor := self.editor) is None:
            return None
        runner, groups, live = editor.runner, [], None
        if editor.has_run and (results := runner.results):
            groups = control_groups(
                results.link, editor.panel_start, results.filters, results.receiver
            )
            if runner.reads_scope(results.link):
                live = {"following": runner.following, "count": runner.acquisitions}
        file = editor.saver.offered_name(trusted)
        return {"groups": groups, "unsaved": editor.unsaved, "file": file, "live": live}

    def release_scope(self) -> None:
        """Release the scope, if one is being followed."""
        if self.editor:
            self.editor.runner.follow(False)

    def close(self) -> None:
        """Stop all work and release the scope. The session can be served again afterwards."""
        self._is_closing = True
        try:
            while self._threads:
                self._threads.popitem()[1].shutdown(cancel_futures=True)
        finally:
            self._is_closing = False
        self.release_scope()


def _read_only() -> SdlaError:
    return SdlaError(
        "a finished result cannot be changed; serve its link file instead", code="plot.read_only"
    )
