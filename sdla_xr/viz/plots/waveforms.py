"""Plots of waveforms, eyes, bursts and decoded words."""

from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.quantities import quantities
from sdla_xr.core.schema import as_waveform
from sdla_xr.measure.argument_types import MaskArgument
from sdla_xr.viz.charts.bursts import bursts_chart, setup_hold_chart
from sdla_xr.viz.charts.traces import require_variable
from sdla_xr.viz.holoviews import HoloViewsPlot
from sdla_xr.viz.plots.builders import (
    plot_each_record,
    plot_eyes,
    plot_waveform,
    plot_words,
)
from sdla_xr.viz.plots.source import PlotSource
from sdla_xr.viz.widgets import OverlayDims


class WaveformPlots(PlotSource):
    """The methods of `.sdla.plot` for waveforms and eyes."""

    def waveform(self, *, overlay: OverlayDims = None, refine: bool | None = None) -> HoloViewsPlot:
        """Plot a waveform.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        refine : bool, optional
            Return a `DynamicMap` that reads only what is in view, in a notebook or when served. By
            default that is done for more than 20,000 samples or more than 32 records.

        Returns
        -------
        holoviews.core.Dimensioned
            mV against time in ns.

        Notes
        -----
        More than 20,000 samples are drawn as by a scope's peak detect, from the lowest and the
        highest sample of each pixel, so that no glitch is lost.

        Examples
        --------
        >>> plot = sdla_xr.make_waveform([0.0, 1.0, 0.5], 1e-9).sdla.plot.waveform()
        """
        return plot_waveform(as_waveform(self._obj), overlay, refine)

    @quantities(symbol_rate="Bd")
    def eye(
        self,
        symbol_rate: float | str | None = None,
        *,
        mask: bool | MaskArgument = True,
        contours: bool | None = None,
        **options: Any,
    ) -> HoloViewsPlot:
        """Plot an eye's density, or a statistical eye's error ratio, as an image.

        Parameters
        ----------
        symbol_rate : float or str, optional
            In baud, for a waveform, which is first measured with `.sdla.eye()`.
        mask : bool, dict or array_like, default True
            Whether to show the eye's own mask; or a mask, as for `mask_test`.
        contours : bool, optional
            Show an eye's BER contours (on by default). For a measured eye without `ber` (off by
            default), show the outlines within which 1e-2, 1e-3 and so on of the traces pass.
        **options : object
            For `.sdla.eye()`, if the object is a waveform.

        Returns
        -------
        holoviews.core.Dimensioned
            mV against ps from the centre of the eye, in logarithmic colours. Test points are side
            by side.

        Examples
        --------
        >>> wave = sdla_xr.synthesize(10e9, 12.5e-12, symbols=1500, rj=1e-12)
        >>> plot = wave.sdla.plot.eye(10e9, mask={"width": 0.4, "height": 0.3})
        """
        from sdla_xr.measure.api import eye, mask_test  # only this plot needs numba

        data = self._dataset
        if "density" not in data and "error_map" not in data:
            data = eye(self._obj, symbol_rate, **options)
        elif symbol_rate is not None or options:
            raise SdlaError(
                "this is already an eye; give those options to .sdla.eye()",
                code="argument.conflict",
            )
        if not isinstance(mask, bool):
            data, mask = mask_test(data, mask), True
        return plot_eyes(data, mask, "contour_upper" in data if contours is None else contours)

    def bursts(self, **options: Any) -> HoloViewsPlot:
        """Plot a waveform with a box around each burst, or the result of `.sdla.bursts()`.

        Parameters
        ----------
        **options : object
            For `.sdla.bursts()`, such as `strobe`, if the object is a waveform.

        Returns
        -------
        holoviews.core.Dimensioned
            mV, or else the length of each burst, against time in ns. Reads and writes differ in
            colour.

        Examples
        --------
        >>> dqs = sdla_xr.synthesize(1e9, 125e-12, pattern=[0] * 8 + [1, 0] * 4, symbols=100)
        >>> plot = dqs.sdla.plot.bursts()
        """
        from sdla_xr.measure.bursts import bursts  # only this plot needs numba

        data = self._dataset
        if "start" not in data:
            data = bursts(self._obj, **options).assign(v=as_waveform(self._obj))
        elif options:
            raise SdlaError(
                "these are already bursts; give those options to .sdla.bursts()",
                code="argument.conflict",
            )
        return plot_each_record(data, "burst_count", ".sdla.bursts()", bursts_chart)

    def setup_hold(self) -> HoloViewsPlot:
        """Plot the setup and the hold time at each edge of a strobe, from `.sdla.setup_hold()`.

        Returns
        -------
        holoviews.core.Dimensioned
            Both in ps, against time in ns.

        Examples
        --------
        >>> dq = sdla_xr.synthesize(1e9, 50e-12, symbols=500, rj=5e-12)
        >>> dqs = sdla_xr.synthesize(1e9, 50e-12, symbols=500, pattern="clock")
        >>> plot = dq.sdla.setup_hold(dqs, delay=500e-12).sdla.plot.setup_hold()
        """
        require_variable(self._dataset, "setups", ".sdla.setup_hold()")
        return plot_each_record(self._dataset, "setup", ".sdla.setup_hold()", setup_hold_chart)

    def words(self) -> HoloViewsPlot:
        """Plot the words of a line code and their errors, from `.sdla.decode()`.

        Returns
        -------
        holoviews.core.Dimensioned
            The byte of each word, or the first byte of each block, against its index. Data and
            control words differ in colour, and errors have a row of their own.

        Examples
        --------
        >>> idle = [int(bit) for bit in "00111110101001000101" * 40]
        >>> plot = sdla_xr.decode(idle, "8b10b").sdla.plot.words()
        """
        return plot_words(self._dataset)
