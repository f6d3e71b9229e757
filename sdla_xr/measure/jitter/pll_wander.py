"""The wander that a PLL adds to the TIE by following data-dependent jitter, in UI.

The wander is bounded, but it is slow and looks random, so it would otherwise count as RJ.
"""

import numpy as np
from scipy import fft

from sdla_xr.cdr.bursts.packet_clock import PacketEdges
from sdla_xr.cdr.pll import fit_clock
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.cdr.symbol_rate.spectral_line import MIN_EDGES
from sdla_xr.measure.jitter.ddj import LOOKAHEAD, DdjModel
from sdla_xr.measure.jitter.ddj_terms import DdjStage
from sdla_xr.measure.jitter.phasors import clock_time_base
from sdla_xr.measure.jitter.regression import fit_stepwise
from sdla_xr.measure.jitter.tie import TieRecord

# An unknown loop is modelled as a sum of one-pole filters with these time constants, in symbols.
# They are an octave apart, for bandwidths from 1/75 to 1/39,000 of the symbol rate.
TIME_CONSTANTS = 12 * 2.0 ** np.arange(10)
# The filters run on means of this many symbols, which is less than the shortest time constant.
DECIMATION = 8
# The filters' responses are cut off after so many of the longest time constant, at 0.03 %.
RESPONSE_TIME_CONSTANTS = 8
# A loop passes less of the DDJ than this many times what the widest filter passes. A larger fit
# has found something else, such as a slow tone.
MAX_GAIN = 2
# In UI rms. Less ISI than this cannot cause wander that matters.
MIN_ISI_RMS = 1e-4


class ClockWander:
    """The wander of the measuring clock at the edges of `model`: all but the `skipped` first.

    A constant clock has none. For a PLL of this package it is computed, with the loop as a linear
    filter. An explicit clock may come from a loop that is not known, so there it `is_fitted`.
    `time_base` has the clock's times at the edges, if its rate changes.
    """

    def __init__(
        self,
        record: TieRecord,
        model: DdjModel,
        skipped: int,
        clock: ClockSettings,
        sample_interval: float,
    ) -> None:
        self.is_fitted = clock.method == "explicit"
        self._burst_pll = None
        if record.active is not None and clock.method == "pll":
            # The clock of bursts follows no DDJ from the nearest symbols. On the small steps of
            # PAM4, the rest still matters.
            self._burst_pll = clock if record.levels == 4 else None
            clock = ClockSettings(method="constant")
        self._record, self._model, self._skipped = record, model, skipped
        self._clock, self._sample_interval = clock, sample_interval
        kept = record.positions[skipped:], record.tie[skipped:]
        self.time_base = clock_time_base(model.edge_symbols, *kept, record.ui)
        # The loop has also followed the DDJ of the skipped edges.
        symbols = record.symbols[: record.edge_symbols[skipped] + LOOKAHEAD]
        self._skipped_model = DdjModel(record.edge_symbols[:skipped], symbols, record.levels, 0)

    def from_other_edges(self) -> np.ndarray:
        """Return the TIE that is due to the PLL having followed other edges than the measured ones.

        Those may be the edges of a pre-equalized copy, or crossings of another level.
        """
        record, kept = self._record, slice(self._skipped, None)
        if self._clock.method != "pll":
            return np.zeros(self._model.edge_symbols.size)
        count, step = record.symbols.size, self._sample_interval
        own_tie = fit_clock(record.positions, record.edge_symbols, count, self._clock, step).tie
        return (record.tie[kept] - own_tie[kept]) / record.ui

    def from_ddj(self, stages: list[DdjStage], ddj: np.ndarray, tie: np.ndarray) -> np.ndarray:
        """Return the part of `tie` that is due to the clock following the `ddj` of `stages`."""
        if self._burst_pll:
            return self._to_clock_without(ddj, self._burst_pll)
        if self._record.clock_parameters and self._record.active is not None:
            # A burst's own clock has taken the mean of its random jitter, so any mean that is left
            # without the DDJ is the part of the DDJ that the clock has followed.
            burst = np.cumsum(np.diff(self._record.active, prepend=False))[self._model.edge_symbols]
            return (np.bincount(burst, tie - ddj) / np.bincount(burst).clip(1))[burst]
        if self._clock.method == "constant":
            return np.zeros(tie.size)
        if self.is_fitted:
            return _fit_unknown_loop(self._model, ddj, tie - ddj)
        shift = np.append(self._skipped_model.predict(stages).shift, ddj)
        symbols, seconds = self._record.edge_symbols, self._record.ui * self._sample_interval
        filtered = fit_clock(symbols + shift, symbols, symbols[-1] + 1, self._clock, seconds).tie
        return (filtered - (shift - shift.mean()))[self._skipped :]

    def _to_clock_without(self, ddj: np.ndarray, pll: ClockSettings) -> np.ndarray:
        """Return how far the bursts' clock would move if their edges had no `ddj`."""
        record, kept, symbols = self._record, slice(self._skipped, None), self._model.edge_symbols
        assert record.active is not None
        ui, burst = record.ui, np.cumsum(np.diff(record.active, prepend=False))[symbols]
        edges = PacketEdges(record.positions[kept] - ddj * ui, burst, symbols)

        def clock_at(positions: np.ndarray, symbols: np.ndarray) -> np.ndarray:
            own = symbols - symbols[0] + 1
            tie = fit_clock(positions, own, own[-1] + 2, pll, self._sample_interval, ui).tie
            return positions - tie

        used = record.positions[kept] - record.tie[kept]
        if not record.clock_parameters:
            wander = clock_at(edges.with_steady_ends(ui), symbols) - used
            return (wander - wander.mean()) / ui
        # A short burst has only a phase of its own.
        wander = edges.positions - used
        wander -= edges.about_burst_mean(wander)
        for part in map(slice, edges.firsts, edges.lasts + 1):
            if part.stop - part.start >= MIN_EDGES:
                wander[part] = clock_at(edges.positions[part], symbols[part]) - used[part]
        return (wander - wander.mean()) / ui


def _fit_unknown_loop(model: DdjModel, ddj: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the part of `residual` that low-pass filtered copies of `ddj` explain."""
    no_wander = np.zeros(residual.size)
    if model.isi_rms(ddj) < MIN_ISI_RMS:
        return no_wander
    block = model.edge_symbols // DECIMATION
    # A loop weighs an edge by the runs beside it.
    weighted = ddj[1:-1] - ddj.mean()
    weighted *= model.edge_symbols[2:] - model.edge_symbols[:-2]
    loop_input = np.bincount(block[1:-1], weighted, block[-1] + 1)
    loop_input = (loop_input - loop_input.mean()) / (2 * DECIMATION)
    poles = np.exp(-DECIMATION / TIME_CONSTANTS)[:, None]
    lags = np.arange(int(RESPONSE_TIME_CONSTANTS * TIME_CONSTANTS[-1] / DECIMATION))
    responses = (1 - poles) / 2 * np.exp(np.log(poles) * lags)
    responses[:, 1:] += responses[:, :-1].copy()

    fitted_blocks, target = block[model.fitted_edges], residual[model.fitted_edges]
    outputs = _filter(loop_input[: fitted_blocks[-1] + 1], responses)
    terms = np.vstack([np.ones(target.size), outputs[:, fitted_blocks]])
    if not fit_stepwise(terms, target, forced=1)[1:].any():
        return no_wander
    # The outputs are much alike, so once one is significant, all are needed to shape the response.
    weights = fit_stepwise(terms, target, forced=len(terms))
    wander = _filter(loop_input, np.einsum("i,ij", weights[1:], responses))
    return (wander + weights[0])[block] if wander.std() < MAX_GAIN * outputs[0].std() else no_wander


def _filter(values: np.ndarray, responses: np.ndarray) -> np.ndarray:
    responses = responses[..., : values.size]
    size = fft.next_fast_len(values.size + responses.shape[-1], real=True)
    return fft.irfft(fft.rfft(values, size) * fft.rfft(responses, size), size)[..., : values.size]
