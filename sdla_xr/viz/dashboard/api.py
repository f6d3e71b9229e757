"""`sdla_xr.dashboard`, and the `Dashboard` that it returns."""

import asyncio
import os
import webbrowser
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError, located
from sdla_xr.core.schema import Data
from sdla_xr.core.validation import check_numbers
from sdla_xr.io.archive import read_archive
from sdla_xr.io.files import PathLike, existing_file, file_error, user_path
from sdla_xr.link import Link, stages
from sdla_xr.viz.dashboard.link_editor import LinkEditor
from sdla_xr.viz.dashboard.results import DashboardResults, Reference, as_result_tree
from sdla_xr.viz.dashboard.saved_page import write_page
from sdla_xr.viz.dashboard.session import DashboardSession

# A larger file stays on disk, and only what is in view is read.
MAX_LOADED_BYTES = 2**28
_HDF5_SIGNATURE = b"\x89HDF"

DashboardSource = xr.DataTree | Data | Link | PathLike


class Dashboard:
    """What `sdla_xr.dashboard` returns. It shows in a notebook, and is a Panel viewable.

    Parameters
    ----------
    session : DashboardSession
        The state behind its pages. Call `sdla_xr.dashboard`, which makes one.

    Examples
    --------
    >>> sdla_xr.dashboard(sdla_xr.make_waveform([0.0, 1.0], 1e-9), title="step")
    <sdla_xr dashboard of step: .serve(), .save('page.html')>
    """

    def __init__(self, session: DashboardSession) -> None:
        self._session = session

    @property
    def link(self) -> Link | None:
        """The link with the changes made on the page; None for a finished result."""
        return self._session.editor.link if self._session.editor else None

    def save(self, path: PathLike, *, members: int = 12) -> None:
        """Write the dashboard as one HTML file that works offline.

        The page holds every view, but cannot change the link or fetch more samples.

        Parameters
        ----------
        path : str or os.PathLike
            The file, whose name ends in ".html".
        members : int, default 12
            The most points of a sweep to plot, evenly spread. The tables hold them all.

        Examples
        --------
        >>> sdla_xr.dashboard(sdla_xr.make_waveform([0.0, 1.0], 1e-9)).save("page.html")
        """
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise SdlaError(
                f"{path}: a dashboard is saved as a web page; end its name in .html",
                code="file.unsupported",
                place=str(path),
            )
        check_numbers("members", members, finite=False, at_least=1)
        session = self._session
        if session.results is None or (session.editor and not session.editor.has_run):
            is_outdated = session.editor and session.editor.outcome.outdated
            raise SdlaError(
                f"{path}: the link does not run yet, so it has no result to save as a page. It "
                "needs a waveform, and no mistake",
                code="plot.link_incomplete" if is_outdated else "link.no_waveform",
            )
        write_page(session.title, session.results, path, members, session.reference)

    def serve(
        self, *, port: int = 0, browser: bool = True, ready: Callable[[str], object] = print
    ) -> None:
        """Serve the dashboard on 127.0.0.1 until Ctrl-C. A notebook does not need this.

        Parameters
        ----------
        port : int, default 0
            The TCP port; 0 takes any free one.
        browser : bool, default True
            Open the page in a browser.
        ready : callable, default print
            Called with the page's address once the server listens. For a link it holds a secret,
            without which the page can only change the settings of its side panel.

        Examples
        --------
        >>> board = sdla_xr.dashboard(sdla_xr.make_waveform([0.0, 1.0], 1e-9))
        >>> board.serve(port=5006)  # doctest: +SKIP
        http://127.0.0.1:5006/
        """
        from sdla_xr.viz.dashboard.server import ADDRESS, ServerSecret, make_server

        async def run() -> None:
            secret = ServerSecret()
            server = make_server(self._session, port, secret)
            server.start()
            try:
                address = f"http://{ADDRESS}:{server.port}/"
                query = "?secret={}" if self._session.editor else ""
                ready(address + query.format(secret.printed))
                if browser:
                    own = address + query.format(secret.for_browser())
                    await asyncio.to_thread(webbrowser.open, own)
                await asyncio.Event().wait()
            finally:
                server.unlisten()

        if _event_loop_is_running():
            raise SdlaError(
                "a notebook needs no server: end the cell with the dashboard itself",
                code="plot.cannot_serve",
            )
        try:
            asyncio.run(run())
        except KeyboardInterrupt:
            pass
        finally:
            self._session.close()

    def _page(self, in_notebook: bool) -> Any:
        from sdla_xr.viz.dashboard.server import DashboardPage

        return DashboardPage(
            self._session, None, in_notebook, sizing_mode="stretch_width", height=820
        )

    def __panel__(self) -> Any:
        # A Panel app may be served to anyone, so it gets the page of the bare address.
        return self._page(in_notebook=False)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        import panel as pn

        pn.extension()
        # Voila shows a notebook to people who cannot run code in it.
        is_own = not os.environ.get("SERVER_SOFTWARE", "").lower().startswith("voila")
        return self._page(in_notebook=is_own)._repr_mimebundle_(include, exclude)

    def __repr__(self) -> str:
        return f"<sdla_xr dashboard of {self._session.title}: .serve(), .save('page.html')>"


def _event_loop_is_running() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def open_file(path: Path) -> xr.DataTree | Link:
    """Return an archive's result, lazily if it is large, or a link file's link."""
    with path.open("rb") as file:
        is_hdf5 = file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    if is_hdf5 or path.suffix.lower() == ".nc":
        return read_archive(path, chunks="auto" if path.stat().st_size > MAX_LOADED_BYTES else None)
    if path.suffix.lower() != ".toml":
        raise SdlaError(
            f"{path}: expected a link file (.toml) or an archive (.nc). "
            "For one Touchstone or waveform file, use sdla-xr plot",
            code="file.format",
            place=str(path),
        )
    return Link.from_file(path)


def dashboard(
    source: DashboardSource | None = None,
    *,
    wave: Data | None = None,
    allow_ami: bool = False,
    title: str | None = None,
    reference: DashboardSource | None = None,
    folder: PathLike | None = None,
) -> Dashboard:
    """Make a dashboard of a link, its result, or one network or waveform.

    Parameters
    ----------
    source : xarray.DataTree, xarray.Dataset, xarray.DataArray, Link, str or os.PathLike, optional
        A link's result, a `Link`, the path of an archive or a link file, or one network or
        waveform. A link can be changed on the served page. By default, an empty link to build.
    wave : xarray.Dataset or xarray.DataArray, optional
        For a link, a waveform to use in place of its own.
    allow_ami : bool, default False
        Let the link run IBIS-AMI models, which are native code.
    title : str, optional
        The page's title. By default the file's name.
    reference : xarray.DataTree, Link, str or os.PathLike, optional
        The result "before", of any kind that `source` takes. The view "Compare" shows the two
        together. If it is a link, it gets `wave` too.
    folder : str or os.PathLike, optional
        The folder under which the page can choose files, and in which an empty link lies. By
        default the current one.

    Returns
    -------
    Dashboard
        It shows in a notebook. Elsewhere, call its `serve` or `save`.

    Examples
    --------
    >>> net = sdla_xr.read_touchstone("datasets/backplane/fixture.s4p")
    >>> sdla_xr.dashboard(net, title="fixture")
    <sdla_xr dashboard of fixture: .serve(), .save('page.html')>
    """
    return open_dashboard(source, wave, allow_ami, title, reference, folder)


def open_dashboard(
    source: DashboardSource | None,
    wave: Data | None = None,
    allow_ami: bool = False,
    title: str | None = None,
    reference: DashboardSource | None = None,
    folder: PathLike | None = None,
    strict: bool = True,
) -> Dashboard:
    """Do what `dashboard` does. Unless `strict`, a link that fails to run opens, to be mended."""
    root = user_path(folder or ".").absolute()
    if not root.is_dir():
        raise file_error(folder, "there is no such folder", code="file.not_found")
    if source is None:
        source, title = Link(folder=root), title or f"{root.resolve().name}: new link"
    edit = partial(LinkEditor, wave=wave, allow_ami=allow_ami, folder=root)
    name, opened = _open_source(source, partial(edit, strict=strict), title)
    if wave is not None and not isinstance(opened, LinkEditor):
        raise SdlaError(
            "wave goes with a link; a finished result already has its waveforms",
            code="argument.conflict",
        )
    session = DashboardSession(title or name, opened)
    if reference is not None:
        old_name, before = _open_source(reference, edit, title)
        results = before.results if isinstance(before, LinkEditor) else before
        if results is None:
            raise file_error(
                old_name, "this link has no waveform to compare", code="link.no_waveform"
            )
        session.reference = Reference(old_name, results)
    return Dashboard(session)


def _open_source(
    source: DashboardSource, edit: Callable[[Link], LinkEditor], title: str | None
) -> tuple[str, DashboardResults | LinkEditor]:
    """Return a name for the source, and its results; for a link, the editor that has them."""
    name = ""
    if isinstance(source, str | os.PathLike):
        path = existing_file(source)
        name, source = f"{path.resolve().parent.name}/{path.name}", open_file(path)
    if isinstance(source, Link):
        name = name or Path(stages.file_name(source)).name or "link"
        return name, edit(source)
    with located(name):
        return name or "result", DashboardResults(as_result_tree(source, title or "data"))
