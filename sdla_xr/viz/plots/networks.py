"""Plots of networks and filters, in frequency and in time."""

from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import as_network
from sdla_xr.network.conditioning.options import DcMethod
from sdla_xr.viz.charts.impedance import impedance_chart, smith_chart, tdr_chart, tdr_traces
from sdla_xr.viz.charts.network_quality import dc_charts, passivity_chart, strongest_term
from sdla_xr.viz.charts.networks import NETWORK_OWN_DIMS, is_time_response
from sdla_xr.viz.holoviews import HALF_SIZE, HoloViewsPlot, draw_chart, side_by_side
from sdla_xr.viz.plots.builders import (
    COM_CHARTS,
    network_in_mode,
    plot_com,
    plot_network_chart,
    plot_response,
)
from sdla_xr.viz.plots.source import PlotSource
from sdla_xr.viz.widgets import OverlayDims, draw_with_widgets, widget_dims


class NetworkPlots(PlotSource):
    """The methods of `.sdla.plot` for networks and filters."""

    def magnitude(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        drive: str | None = None,
    ) -> HoloViewsPlot:
        """Plot the magnitude of a network or of filters.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        drive : {"diff", "common", "a", "b"}, optional
            For filters, the input. By default the same mode as the output, so that a thru is 0 dB.

        Returns
        -------
        holoviews.core.Dimensioned
            20 log10 of the magnitude, in dB, against frequency in GHz. An exact zero is drawn at
            -300 dB.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.magnitude("S21")
        """
        return plot_response(self._dataset, "magnitude", terms, mixed_mode, overlay, drive)

    def phase(
        self,
        *terms: str,
        unwrap: bool = True,
        remove_delay: bool = False,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        drive: str | None = None,
    ) -> HoloViewsPlot:
        """Plot the phase of a network or of filters.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        unwrap : bool, default True
            Make the phase continuous, and do not keep it within 180 degrees.
        remove_delay : bool, default False
            For filters, subtract the slope of the line that fits each phase best.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        drive : {"diff", "common", "a", "b"}, optional
            For filters, the input. By default the same mode as the output, so that a thru is 0 dB.

        Returns
        -------
        holoviews.core.Dimensioned
            Degrees against frequency in GHz. It is empty for a term that is zero, and where a
            filter is 60 dB or more below its peak.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.phase("S21")
        """
        options = {"unwrap": unwrap, "remove_delay": remove_delay}
        return plot_response(self._dataset, "phase", terms, mixed_mode, overlay, drive, **options)

    def group_delay(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        drive: str | None = None,
    ) -> HoloViewsPlot:
        """Plot the group delay of a network or of filters.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        drive : {"diff", "common", "a", "b"}, optional
            For filters, the input. By default the same mode as the output, so that a thru is 0 dB.

        Returns
        -------
        holoviews.core.Dimensioned
            ``-d(phase) / d(omega)`` in ns, against frequency in GHz.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.group_delay("S21")
        """
        return plot_response(self._dataset, "group_delay", terms, mixed_mode, overlay, drive)

    def impulse(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        **options: Any,
    ) -> HoloViewsPlot:
        """Plot the impulse response of a network or of filters, or one that is already computed.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        **options : float or str
            For `impulse_response`, such as `rise_time` in seconds. Filters take only `drive`, as in
            `magnitude`.

        Returns
        -------
        holoviews.core.Dimensioned
            The response in 1/ns, against time in ns.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.impulse("S21")
        """
        return plot_response(self._dataset, "impulse", terms, mixed_mode, overlay, **options)

    def step(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        **options: Any,
    ) -> HoloViewsPlot:
        """Plot the step response of a network or of filters, or one that is already computed.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        **options : float or str
            For `step_response`, such as `rise_time` in seconds. Filters take only `drive`, as in
            `magnitude`.

        Returns
        -------
        holoviews.core.Dimensioned
            The response in V/V, against time in ns.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.step("S21")
        """
        return plot_response(self._dataset, "step", terms, mixed_mode, overlay, **options)

    def pulse(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        **options: Any,
    ) -> HoloViewsPlot:
        """Plot a network's response to one symbol, or one that is already computed.

        Parameters
        ----------
        *terms : str
            The terms to overlay, such as "S21" or "Sdd11". By default the whole matrix.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        **options : float or str
            For `pulse_response`. A network needs `symbol_rate`, in baud.

        Returns
        -------
        holoviews.core.Dimensioned
            The response in V/V, against time in ns.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.pulse("S21", symbol_rate=10e9)
        """
        if "com" in self._dataset:
            return plot_com(self._dataset, COM_CHARTS["pulses"])
        if "s" in self._dataset and "symbol_rate" not in options:
            raise SdlaError(
                "a network's pulse response needs symbol_rate=, in baud", code="argument.missing"
            )
        return plot_response(self._dataset, "pulse", terms, mixed_mode, overlay, **options)

    def impedance(
        self, *terms: str, mixed_mode: bool | None = None, overlay: OverlayDims = None
    ) -> HoloViewsPlot:
        """Plot the magnitude of the impedance into each port.

        Parameters
        ----------
        *terms : str
            Reflection terms, such as "S11" or "Sdd22". By default those of all ports.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            ``abs(z0 (1 + Snn) / (1 - Snn))`` in ohms, against frequency in GHz.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.impedance("S11")
        """
        network = network_in_mode(self._dataset, mixed_mode)
        return plot_network_chart(network, overlay, lambda part: impedance_chart(part, terms))

    def tdr(
        self,
        *terms: str,
        mixed_mode: bool | None = None,
        overlay: OverlayDims = None,
        **options: Any,
    ) -> HoloViewsPlot:
        """Plot the TDR impedance profile of a network, or the result of `.sdla.tdr()`.

        Parameters
        ----------
        *terms : str
            Reflection terms, such as "S11" or "Sdd22". By default those of all ports.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.
        **options : float or str
            For `tdr`, such as `rise_time` in seconds.

        Returns
        -------
        holoviews.core.Dimensioned
            Ohms against round-trip time in ns.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.tdr("S11")
        """
        data = self._dataset
        if not is_time_response(data, "impedance"):
            data = network_in_mode(data, mixed_mode)
        elif terms or options or mixed_mode is not None:
            raise SdlaError(
                "this is already a TDR; choose ports with .sel(port_in=...)",
                code="argument.conflict",
            )
        return plot_network_chart(
            data, overlay, lambda part: tdr_chart(tdr_traces(part, terms, **options))
        )

    def smith(
        self, *terms: str, mixed_mode: bool | None = None, overlay: OverlayDims = None
    ) -> HoloViewsPlot:
        """Plot reflection terms on a Smith chart.

        Parameters
        ----------
        *terms : str
            Reflection terms, such as "S11" or "Sdd22". By default those of all ports.
        mixed_mode : bool, optional
            True pairs the ports first, and False unpairs them.
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The chart. The mouse reads frequency in GHz, and R and X in ohms.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.smith("S11")
        """
        network = network_in_mode(self._dataset, mixed_mode)
        return plot_network_chart(network, overlay, lambda part: smith_chart(part, terms))

    def passivity(self, *, overlay: OverlayDims = None) -> HoloViewsPlot:
        """Plot the passivity of a network, or of the result of `.sdla.quality()`.

        Parameters
        ----------
        overlay : str or sequence of str, optional
            The extra dimensions to overlay; the others become widgets.

        Returns
        -------
        holoviews.core.Dimensioned
            The largest singular value of S in dB, against frequency in GHz. For a passive network
            it is nowhere above 0.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.sdla.plot.passivity()
        """
        data = self._dataset
        data = data if "largest_singular_value" in data else as_network(data)
        return plot_network_chart(data, overlay, passivity_chart)

    def dc(self, term: str | None = None, *, method: DcMethod = "causal") -> HoloViewsPlot:
        """Plot the first measured points of a network, and those extrapolated to DC.

        Parameters
        ----------
        term : str, optional
            A term such as "S21". By default the strongest thru.
        method : {"causal", "linear"}, default "causal"
            As for `extrapolate_dc`.

        Returns
        -------
        holoviews.core.Dimensioned
            Magnitude in dB and phase in degrees, side by side, against frequency in MHz.

        Examples
        --------
        >>> line = sdla_xr.models.line(np.linspace(0, 20e9, 41), impedance=60, delay=2e-10)
        >>> plot = line.isel(frequency=slice(1, None)).sdla.plot.dc(method="linear")
        """
        network = as_network(self._dataset)
        name = term or strongest_term(network)

        def draw(part: xr.Dataset) -> HoloViewsPlot:
            return side_by_side([draw_chart(c, HALF_SIZE) for c in dc_charts(part, name, method)])

        return draw_with_widgets(network, widget_dims(network["s"], NETWORK_OWN_DIMS, ()), draw)
