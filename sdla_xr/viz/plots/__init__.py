"""`.sdla.plot`: HoloViews plots of networks, waveforms, measurements and a link's result."""

from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.viz.charts.networks import is_time_response
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.equalizers import EqualizerPlots
from sdla_xr.viz.plots.jitter import JitterPlots
from sdla_xr.viz.plots.networks import NetworkPlots
from sdla_xr.viz.plots.source import DEFAULT_PLOTS
from sdla_xr.viz.plots.standards import StandardsPlots
from sdla_xr.viz.plots.views import ViewPlots
from sdla_xr.viz.plots.waveforms import WaveformPlots


class Plots(NetworkPlots, WaveformPlots, JitterPlots, EqualizerPlots, StandardsPlots, ViewPlots):
    """HoloViews plots of one object: the type of `.sdla.plot`.

    Calling it gives the plot that suits the object. Axes read GHz, ns, ps, mV and dB. Of the extra
    dimensions, `test_point` is overlaid, or else the first with up to 8 labels. The others become
    widgets.

    Parameters
    ----------
    obj : xarray.Dataset, xarray.DataArray or xarray.DataTree
        A network, a time response, filters, a waveform, an eye, jitter, a receiver's result or a
        link's result.

    Examples
    --------
    >>> plot = sdla_xr.make_waveform([0.0, 1.0, 0.5], 1e-9).sdla.plot()
    """

    def __call__(self, *arguments: Any, **options: Any) -> HoloViewsPlot:
        """Return the plot that suits the object. The arguments go to that plot's method.

        A link's result gives a layout of its waveforms, eyes and figures. Its dimensions are
        `test_point`, `mode` and the sweeps, and `.select` picks among them.
        """
        if isinstance(self._source, xr.DataTree):
            return self._layout(*arguments, **options)
        data = self._dataset
        if is_time_response(data, "impedance"):
            return self.tdr(*arguments, **options)
        for name, method in DEFAULT_PLOTS.items():
            if name in data.data_vars:
                return getattr(self, method)(*arguments, **options)
        raise SdlaError(
            f"there is no plot for {list(data.data_vars)}: .sdla.plot takes a network, a time "
            "response, filters, a waveform, an eye or jitter. For other data use xarray's .plot()",
            code="plot.wrong_data",
        )
