"""Plots of a receiver's equalizers."""

from sdla_xr.viz.charts import receiver
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.builders import (
    plot_curve,
    plot_equalizers,
)
from sdla_xr.viz.plots.source import PlotSource
from sdla_xr.viz.widgets import OverlayDims


class EqualizerPlots(PlotSource):
    """The methods of `.sdla.plot` for a receiver's result."""

    def ctle(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the gain of a receiver's CTLE, from `.sdla.receive()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            dB against frequency in GHz, with the Nyquist frequency marked.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.receive(10e9, ctle={"poles": [8e9], "zeros": [6e9]}).sdla.plot.ctle()
        """
        source = "a receiver with a CTLE"
        return plot_curve(self._dataset, "ctle_gain_db", overlay, receiver.ctle_chart, source)

    def adaptation(self) -> HoloViewsPlot:
        """Plot how a receiver's FFE and DFE taps adapt, from `.sdla.receive()`.

        Returns
        -------
        holoviews.core.Dimensioned
            FFE taps in V/V and DFE taps in mV, side by side, against time in ns.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.receive(10e9, dfe=1).sdla.plot.adaptation()
        """
        return plot_equalizers(self._dataset, receiver.adaptation_chart)

    def taps(self) -> HoloViewsPlot:
        """Plot a receiver's FFE and DFE taps at the end of the record, or a statistical eye's taps.

        Returns
        -------
        holoviews.core.Dimensioned
            Tx and FFE taps in V/V and DFE taps in mV, side by side, against their position in UI.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.receive(10e9, dfe=1).sdla.plot.taps()
        """
        return plot_equalizers(self._dataset, receiver.taps_chart, "taps")
