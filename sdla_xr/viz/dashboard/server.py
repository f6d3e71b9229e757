"""The dashboard as a Panel component, and its server."""

import asyncio
import contextvars
import hmac
import os
import secrets
import signal
import socket
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import panel as pn
from panel.custom import JSComponent

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.progress import ProgressTask
from sdla_xr.viz.charts.style import escape_markup
from sdla_xr.viz.dashboard.bokeh_figures import page_script
from sdla_xr.viz.dashboard.session import DashboardSession

ADDRESS = "127.0.0.1"
# As many random bytes as Jupyter's token has.
_SECRET_BYTES = 24
# In seconds between two messages of progress: often enough for a bar to move smoothly.
_PROGRESS_INTERVAL = 0.1

Message = dict[str, Any]


class ServerSecret:
    """The secret in the printed address, and one for the browser that the server starts.

    Other users can read a browser's command line, so that secret is good for one page only, which
    gets the real one for it.
    """

    def __init__(self) -> None:
        self.printed = secrets.token_hex(_SECRET_BYTES)
        self._single_use = ""

    def for_browser(self) -> str:
        """Return a new secret that works once."""
        self._single_use = secrets.token_hex(_SECRET_BYTES)
        return self._single_use

    def exchange(self, given: object) -> object:
        """Return the printed secret for the single-use one, and anything else as it is."""
        if not (self._single_use and _is_same(given, self._single_use)):
            return given
        self._single_use = ""
        return self.printed

    def accepts(self, given: object) -> bool:
        """Return whether this is the printed secret."""
        return _is_same(given, self.printed)


def _is_same(given: object, secret: str) -> bool:
    """Compare in a time that does not tell how much of the secret was right."""
    return hmac.compare_digest(str(given).encode(errors="replace"), secret.encode())


class _ProgressReport:
    """Tells a page of the innermost task that is running."""

    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send, self._lock = send, threading.Lock()
        self._running: dict[ProgressTask, None] = {}
        self._last: tuple[ProgressTask | None, float] = None, 0.0

    def __call__(self, task: ProgressTask) -> None:
        with self._lock:
            self._running[task] = None
            if task.is_finished:
                del self._running[task]
            shown, now = next(reversed(self._running), None), time.monotonic()
            is_new = shown is not None and shown.label != getattr(self._last[0], "label", None)
            if shown and (is_new or now - self._last[1] >= _PROGRESS_INTERVAL):
                self._last = shown, now
                self._send({"progress": {"label": shown.label, "share": shown.share}})


class DashboardPage(JSComponent):
    """One open page, which passes its messages to the session's threads.

    It may build the link if its messages have the `secret`, or if it is `in_notebook`, whose user
    can run any code already.
    """

    _esm = (
        page_script(served=True)
        + "\nexport function render({model, el}) { startServed(el, model); }"
    )

    def __init__(
        self,
        session: DashboardSession,
        secret: ServerSecret | None = None,
        in_notebook: bool = False,
        **params: Any,
    ) -> None:
        super().__init__(margin=0, **params)
        self._session, self._secret, self._in_notebook = session, secret, in_notebook
        self._loop: asyncio.AbstractEventLoop | None = None
        session.pages.add(self)

    def send(self, message: Message) -> None:
        """Send a message to the page, from any thread."""
        if self._loop is None:
            self._send_msg(message)
            return
        with suppress(RuntimeError):  # the server has stopped
            # In a context of its own, Panel waits for the document's lock.
            self._loop.call_soon_threadsafe(self._send_msg, message, context=contextvars.Context())

    def _handle_msg(self, data: Any) -> None:
        with suppress(RuntimeError):
            self._loop = asyncio.get_running_loop()
        session, given = self._session, data.get("secret")
        if "hello" in data and self._secret:
            given = self._secret.exchange(given)
        trusted = self._in_notebook or bool(self._secret and self._secret.accepts(given))
        work: Callable[[], Message]
        if given and not trusted:
            thread, work = "edits", _refuse_wrong_secret
        elif "hello" in data:
            greeting = {"builds": trusted and session.editor is not None, "secret": given}
            thread, work = "edits", partial(dict, greeting, in_notebook=self._in_notebook)
        elif "build" in data:
            thread, work = "edits", partial(session.build, data["build"], trusted)
        elif "look_up" in data:
            thread, work = "files", partial(session.look_up, data["look_up"], trusted)
        else:
            thread, work = (
                "views",
                partial(session.answer, data, trusted, _ProgressReport(self.send)),
            )
        session.submit(thread, partial(self._answer, data.get("id"), work))

    def _answer(self, number: object, work: Callable[[], Message]) -> None:
        before = self._session.revision
        try:
            answer = work()
        except SdlaError as error:
            answer = {"error": str(error), "code": error.code}
        except Exception as error:
            # The page waits for an answer; the console gets the traceback.
            answer = {"exception": f"{type(error).__name__}: {error}"}
            traceback.print_exc()
        self.send(answer | {"id": number})
        if (revision := self._session.revision) != before:
            for page in [page for page in self._session.pages if page is not self]:
                page.send({"changed": revision})


def _refuse_wrong_secret() -> Message:
    raise SdlaError(
        "The secret in this address is wrong, so the link cannot be built here. Each start of the "
        "dashboard prints a new address",
        code="plot.needs_secret",
    )


def _find_free_port(port: int) -> int:
    """Check `port`, or pick one for 0. The allowed origins need it before the server starts."""
    try:
        with socket.create_server((ADDRESS, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else str(error)
        raise SdlaError(
            f"cannot serve on port {port}: {cause}. Choose another, or none",
            code="plot.cannot_serve",
        ) from None


def make_server(session: DashboardSession, port: int, secret: ServerSecret) -> Any:
    """Return a server that is not yet started. Only pages that came from it may talk to it."""
    from panel.io.server import get_server

    open_pages = 0

    def close_page(page: DashboardPage) -> None:
        nonlocal open_pages
        open_pages -= 1
        session.pages.discard(page)
        if not open_pages:
            session.submit("views", session.release_scope)

    def open_page() -> DashboardPage:
        nonlocal open_pages
        open_pages += 1
        page = DashboardPage(session, secret, sizing_mode="stretch_both")
        pn.state.on_session_destroyed(lambda _: close_page(page))
        return page

    port, sigint_handler = _find_free_port(port), signal.getsignal(signal.SIGINT)
    server = get_server(
        open_page,
        port=port,
        address=ADDRESS,
        websocket_origin=[f"{host}:{port}" for host in (ADDRESS, "localhost")],
        title=escape_markup(session.title),
        location=False,
        start=False,
        show=False,
        verbose=False,
    )
    # Panel's own handler for Ctrl-C stops the loop at once, with a traceback.
    if sigint_handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, sigint_handler)
    return server
