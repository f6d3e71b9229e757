"""The link's tables as they are being edited, with undo and redo."""

import threading
from typing import Any, NamedTuple

from sdla_xr.link.config.plain_parts import KeyPath
from sdla_xr.viz.dashboard.live_results import same_tables

Tables = dict[str, Any]
# Tables are small, so this only bounds a script that edits for hours.
MAX_UNDO_STEPS = 1000
# A mistake is looked for among this many of the latest edits; each costs one validation.
MAX_RECENT_KEYS = 30


class DraftState(NamedTuple):
    """The tables, which are never changed in place, and the keys that were edited, latest first."""

    tables: Tables
    recent: tuple[KeyPath, ...] = ()
    revision: int = 0


class LinkDraft:
    """The present `state`, and those before and after it. Each change raises the revision."""

    def __init__(self, tables: Tables) -> None:
        self.state = DraftState(tables)
        self.past: list[DraftState] = []
        self.future: list[DraftState] = []
        # Held from reading the state until committing what was made of it.
        self.lock = threading.RLock()

    def commit(self, tables: Tables, edited: KeyPath = ()) -> None:
        """Make these the tables, as one step of undo. `edited` is the key that was changed."""
        with self.lock:
            if same_tables(tables, self.state.tables):
                return
            recent = tuple(filter(None, dict.fromkeys([edited, *self.state.recent])))
            self.past, self.future = [*self.past, self.state][-MAX_UNDO_STEPS:], []
            self.state = DraftState(tables, recent[:MAX_RECENT_KEYS], self.state.revision + 1)

    def undo(self) -> None:
        """Take back the last change, if there is one."""
        with self.lock:
            self._step(self.past, self.future)

    def redo(self) -> None:
        """Make again the change that was last taken back."""
        with self.lock:
            self._step(self.future, self.past)

    def renew(self) -> None:
        """Give the same tables a new revision, so that they run again."""
        with self.lock:
            self.state = self.state._replace(revision=self.state.revision + 1)

    def _step(self, source: list[DraftState], target: list[DraftState]) -> None:
        if source:
            target.append(self.state)
            self.state = source.pop()._replace(revision=self.state.revision + 1)
