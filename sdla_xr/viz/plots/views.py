"""The dashboard's views as HoloViews objects."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import xarray as xr

from sdla_xr.core.schema import Data
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.source import PlotSource

if TYPE_CHECKING:
    from sdla_xr.viz.plots.link_result import ResultDrawing


class ViewPlots(PlotSource):
    """The methods of `.sdla.plot` that give what the dashboard shows."""

    @cached_property
    def _drawing(self) -> "ResultDrawing":
        from sdla_xr.viz.plots.link_result import ResultDrawing  # other plots need no link

        return ResultDrawing(self._source)

    def _layout(self, *arguments: Any, **options: Any) -> HoloViewsPlot:
        return self._drawing.layout(*arguments, **options)

    @property
    def views(self) -> list[str]:
        """The names of the dashboard's views that a result, a network or a waveform has."""
        return list(self._drawing.views())

    def view(
        self, name: str, /, *, reference: xr.DataTree | Data | None = None, **selections: Any
    ) -> HoloViewsPlot:
        """Plot one of the dashboard's views, with its charts, tables and notes.

        Parameters
        ----------
        name : str
            One of `views`, such as "Eyes"; or "Compare" if there is a `reference`.
        reference : xarray.DataTree, xarray.Dataset or xarray.DataArray, optional
            The result "before", for the view "Compare".
        **selections : str or float
            An option for any of the view's `selectors`, such as ``test_point="far_end"`` or a
            label along a sweep. The others are as the dashboard first shows them.

        Returns
        -------
        holoviews.Layout
            The charts in GHz, ns, ps, mV and dB, and then the tables.

        See Also
        --------
        charts : The same charts, one by one.

        Examples
        --------
        >>> result = sdla_xr.Link.from_file("datasets/open_stub/link.toml").run()
        >>> plot = result.sdla.plot.view("Filters", mode="common")
        """
        return self._drawing.view(name, reference, selections)

    def charts(
        self, name: str, /, *, reference: xr.DataTree | Data | None = None, **selections: Any
    ) -> dict[str, HoloViewsPlot]:
        """Plot each chart of one of the dashboard's views.

        Parameters
        ----------
        name : str
            As for `view`.
        reference : xarray.DataTree, xarray.Dataset or xarray.DataArray, optional
            As for `view`.
        **selections : str or float
            As for `view`.

        Returns
        -------
        dict of str to holoviews.core.Dimensioned
            Each chart by its title, in the order of the page.

        Examples
        --------
        >>> fixture = sdla_xr.read_touchstone("datasets/backplane/fixture.s4p")
        >>> list(fixture.sdla.plot.charts("Blocks", plot="impedance"))
        ['Smith chart', 'Input impedance', 'TDR impedance']
        """
        return self._drawing.charts(name, reference, selections)

    def selectors(
        self, name: str, /, *, reference: xr.DataTree | Data | None = None, **selections: Any
    ) -> dict[str, list[str]]:
        """List what can be selected in one of the dashboard's views.

        Parameters
        ----------
        name : str
            As for `view`.
        reference : xarray.DataTree, xarray.Dataset or xarray.DataArray, optional
            As for `view`.
        **selections : str or float
            As for `view`. One selection can bring or remove other selectors.

        Returns
        -------
        dict of str to list of str
            The options of each selector that has several, by its keyword for `view` and `charts`.

        Examples
        --------
        >>> fixture = sdla_xr.read_touchstone("datasets/backplane/fixture.s4p")
        >>> fixture.sdla.plot.selectors("Blocks")["terms"]
        ['mixed-mode', 'single-ended']
        """
        return self._drawing.selectors(name, reference, selections)
