"""Plots of COM and of the transmitter figures."""

from sdla_xr.core.validation import check_option
from sdla_xr.viz.charts import transmitter
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.builders import (
    COM_CHARTS,
    plot_com,
    plot_curve,
)
from sdla_xr.viz.plots.source import PlotSource
from sdla_xr.viz.widgets import OverlayDims


class StandardsPlots(PlotSource):
    """The methods of `.sdla.plot` for COM and transmitters."""

    def com(self, *charts: str) -> HoloViewsPlot:
        """Plot the noise budget, the pulse responses and the distribution, from `.sdla.com()`.

        Parameters
        ----------
        *charts : {"budget", "pulses", "distribution"}
            The charts to show. By default all three.

        Returns
        -------
        holoviews.core.Dimensioned
            The charts one below another, with a widget for the package case and for each sweep.

        Examples
        --------
        >>> f = np.linspace(0, 40e9, 2001)
        >>> line = sdla_xr.models.lossy_line(f, delay=2e-9, loss=20, loss_frequency=12.9e9)
        >>> plot = line.sdla.com("100GBASE-KR4").sdla.plot.com("budget")
        """
        names = [check_option("a chart", name, COM_CHARTS) for name in charts or COM_CHARTS]
        return plot_com(self._dataset, *(COM_CHARTS[name] for name in names))

    def fitted_pulse(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot a transmitter's fitted pulse response, from `.sdla.sndr()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            Millivolts against time in ns. It first shows the part in which the pulse moves.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(25e9, 11e-12, symbols=17000, pattern="prbs13q", noise=0.01)
        >>> plot = wave.sdla.sndr(25e9).sdla.plot.fitted_pulse()
        """
        chart = transmitter.fitted_pulse_chart
        return plot_curve(self._dataset, "pulse", overlay, chart, ".sdla.sndr()")

    def output_jitter(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the pooled jitter of the twelve edges, from `.sdla.output_jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The share of the edges in each ps, against their TIE in ps.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(25e9, 11e-12, symbols=90000, pattern="prbs13q", rj=4e-13)
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     sdla_xr.filter_warnings("ignore", "transmitter.too_short")
        ...     plot = wave.sdla.output_jitter(25e9).sdla.plot.output_jitter()
        """
        chart = transmitter.output_jitter_chart
        return plot_curve(
            self._dataset, "jitter_histogram", overlay, chart, ".sdla.output_jitter()"
        )

    def tdecq(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the two histograms behind the reference FFE, from `.sdla.tdecq()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The share of the samples against their level over the OMA, with the three thresholds.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(25e9, 11e-12, symbols=8191, pattern="prbs13q", noise=0.01)
        >>> plot = wave.sdla.tdecq(25e9, ffe=1).sdla.plot.tdecq()
        """
        chart = transmitter.tdecq_chart
        return plot_curve(self._dataset, "level_histogram", overlay, chart, ".sdla.tdecq()")
