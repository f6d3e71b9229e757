"""Plots of the jitter of data and of clocks."""

from sdla_xr.viz.charts import clock_jitter, jitter
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.builders import (
    plot_curve,
)
from sdla_xr.viz.plots.source import PlotSource
from sdla_xr.viz.widgets import OverlayDims


class JitterPlots(PlotSource):
    """The methods of `.sdla.plot` for jitter."""

    def bathtub(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the bathtub curve of jitter or of a statistical eye.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The error ratio against sampling phase in UI: the model as a line, and measured edges as
            dots.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.jitter(10e9).sdla.plot.bathtub()
        """
        return plot_curve(self._dataset, "bathtub", overlay, jitter.bathtub_chart)

    def tie(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the time interval error (TIE) of each edge, from `.sdla.jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            TIE in ps against time in ns.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.jitter(10e9).sdla.plot.tie()
        """
        return plot_curve(self._dataset, "tie", overlay, jitter.tie_track_chart)

    def tie_histogram(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the histogram of the time interval error, from `.sdla.jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            Edges per ps against TIE in ps.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.jitter(10e9).sdla.plot.tie_histogram()
        """
        return plot_curve(self._dataset, "tie_histogram", overlay, jitter.tie_histogram_chart)

    def tie_spectrum(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the spectrum of the time interval error, from `.sdla.jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            Amplitude in ps against frequency in MHz, on logarithmic axes.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.jitter(10e9).sdla.plot.tie_spectrum()
        """
        return plot_curve(self._dataset, "tie_spectrum", overlay, jitter.tie_spectrum_chart)

    def period(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the length of each of a clock's cycles, from `.sdla.clock_jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The period in ps against time in µs.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(2e9, 100e-12, symbols=3000, pattern="clock", rj=1e-12)
        >>> plot = wave.sdla.clock_jitter().sdla.plot.period()
        """
        return plot_curve(
            self._dataset, "period", overlay, clock_jitter.period_chart, clock_jitter.SOURCE
        )

    def phase_noise(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot a clock's phase noise, from `.sdla.clock_jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            dBc/Hz against the offset from the carrier in MHz, on a logarithmic axis.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(2e9, 100e-12, symbols=3000, pattern="clock", rj=1e-12)
        >>> plot = wave.sdla.clock_jitter().sdla.plot.phase_noise()
        """
        return plot_curve(
            self._dataset,
            "phase_noise",
            overlay,
            clock_jitter.phase_noise_chart,
            clock_jitter.SOURCE,
        )

    def ssc(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the profile of spread-spectrum clocking, from `.sdla.clock_jitter()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The frequency's offset in ppm against time in µs.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(2e9, 100e-12, symbols=3000, pattern="clock", rj=1e-12)
        >>> plot = wave.sdla.clock_jitter().sdla.plot.ssc()
        """
        return plot_curve(
            self._dataset, "ssc_profile", overlay, clock_jitter.ssc_chart, clock_jitter.SOURCE
        )
