"""A CTLE's frequency response, and the FIR that applies it to samples."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from sdla_xr.core.diagnostics import warn
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.units import si
from sdla_xr.dsp.fir import convolve
from sdla_xr.receiver.ctle_presets import PRESETS, PolesAndZeros
from sdla_xr.receiver.settings import CtleSettings

ResponseFunction = Callable[[np.ndarray], np.ndarray]
CtleGains = tuple[float, float]  # the DC gains of the main and the low-frequency stage, in dB

# The response is exact up to this fraction of the sample rate, as the interpolator is. Above it,
# it is blended to a real value at half the sample rate; otherwise the FIR would ring without end.
EXACT_BANDWIDTH = 0.4
# Cutting the FIR's ends may change its step response by this fraction of the peak.
MAX_TRIM_ERROR = 1e-4
# Samples added to the FIR on each side before it is cut, for the ringing of that blend.
BLEND_SAMPLES = 128
# A longer FIR comes from a wrong unit, such as poles in GHz, and would only exhaust the memory.
MAX_FIR_TAPS = 2**21
# One close pair of frequencies in a table must not ask for a longer FIR than this.
MAX_TABLE_TAPS = 2**15
# FIR taps lie on samples if their interval is this close, relatively, to a whole number of them.
WHOLE_INTERVAL_TOLERANCE = 1e-6
# A table's minimum phase depends on the gain beyond its end. So it is worked out on a grid that
# reaches this many times as far, with 8,192 steps within the table.
MINIMUM_PHASE_SPAN = 8
MINIMUM_PHASE_STEPS = 2**16
# For shorter filters, direct convolution is about as fast as overlap-save or faster.
MIN_FFT_TAPS = 12
# In dB. A preset's own gain is within its table also if rounded, as -3.52 is to -3.5.
GAIN_ROUNDING = 0.05


class CtleFamily:
    """The CTLEs that one setting allows, for a record sampled every `step` seconds."""

    def __init__(self, settings: CtleSettings, step: float) -> None:
        self.settings, self.step = settings, step
        self.preset = PRESETS.get(settings.preset or "")
        dc, low = (self.preset.dc_gains_db, self.preset.low_gains_db) if self.preset else ([0], [0])
        self.dc_gains = sorted(map(float, settings.dc_gain_db or dc), reverse=True)
        self.low_gains = sorted(map(float, settings.low_gain_db or low), reverse=True)
        self.needs_rate = bool(self.preset and self.preset.needs_rate)
        self.needs_search = len(self.dc_gains) * len(self.low_gains) > 1
        # The gains of a standard, or of the user's lists, are used as they are.
        is_listed = settings.dc_gain_db or settings.low_gain_db
        self.is_continuous = settings.preset == "auto" and not is_listed
        # The only gains, unless there is a search.
        self.fixed_gains: CtleGains = self.dc_gains[0], self.low_gains[0]
        self._warn_of_gains_outside("dc_gain_db", self.dc_gains, dc)
        # Clause 93 has no second stage. One that is added may have the gains of later clauses.
        second_stage = low if len(low) > 1 else PRESETS["auto"].low_gains_db
        self._warn_of_gains_outside("low_gain_db", self.low_gains, second_stage)

    def _warn_of_gains_outside(self, key: str, gains: list[float], table: Sequence[float]) -> None:
        lowest, highest = min(table), max(table)
        outside = [g for g in gains if not lowest - GAIN_ROUNDING <= g <= highest + GAIN_ROUNDING]
        if self.preset and outside:
            own = f"{highest:.3g} to {lowest:.3g}" if highest > lowest else f"only {lowest:.3g}"
            warn(
                "receiver.ctle_gain_range",
                f"ctle: {key} = {outside[0]:g} is outside the table of {self.settings.preset!r}, "
                f"which has {own} dB. It is used as given, so this is not that preset's CTLE",
                key=key,
                gain_db=outside[0],
                lowest=lowest,
                highest=highest,
            )

    @property
    def fir_cursor(self) -> int:
        """The index of the user's FIR tap that has no delay."""
        given = self.settings.fir_cursor
        return int(np.argmax(np.abs(self.settings.fir or [1]))) if given is None else given

    @property
    def _fir_interval(self) -> float:
        return self.settings.fir_interval or self.step

    def response(self, gains: CtleGains, symbol_rate: float) -> ResponseFunction:
        """Return H as a function of frequency in Hz."""
        if poles_and_zeros := self._poles_and_zeros(gains, symbol_rate):
            return poles_and_zeros.response
        return self._table_response if self.settings.fir is None else self._fir_response

    def _poles_and_zeros(self, gains: CtleGains, symbol_rate: float) -> PolesAndZeros | None:
        dc, low = (10 ** (gain / 20) for gain in gains)
        if self.preset:
            return self.preset.shape(dc, low, symbol_rate)
        if self.settings.poles is not None:
            return PolesAndZeros(dc, self.settings.zeros or [], self.settings.poles)
        return None

    def _fir_response(self, f: np.ndarray) -> np.ndarray:
        response = np.zeros(np.shape(f), complex)
        for k, tap in enumerate(self.settings.fir or [], -self.fir_cursor):
            response += tap * np.exp(-2j * np.pi * f * (k * self._fir_interval))
        return response

    def _table_response(self, f: np.ndarray) -> np.ndarray:
        return 10 ** (self._table_gain_db(f) / 20) * np.exp(1j * np.interp(f, *self._table_phase))

    def _table_gain_db(self, f: np.ndarray) -> np.ndarray:
        from scipy.interpolate import PchipInterpolator

        known = np.array(self.settings.frequency)
        return PchipInterpolator(known, self.settings.gain_db)(np.clip(f, known[0], known[-1]))

    @cached_property
    def _table_phase(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies from DC on, and the phase there in radians."""
        known = np.array(self.settings.frequency)
        if self.settings.phase_deg is not None:
            phase = np.unwrap(np.radians(self.settings.phase_deg))
            if known[0] == 0:
                return known, phase
            return np.append(0, known), np.append(0, phase)
        # Minimum phase: fold the cepstrum of the gain onto positive times.
        f = np.linspace(0, MINIMUM_PHASE_SPAN * known[-1], MINIMUM_PHASE_STEPS + 1)
        cepstrum = np.fft.irfft(self._table_gain_db(f) * np.log(10) / 20)
        return f, np.fft.rfft(2 * cepstrum[: f.size - 1], cepstrum.size).imag

    def _max_duration(self, gains: CtleGains, symbol_rate: float) -> float:
        """Return a generous bound on how long the impulse response lasts, in seconds."""
        if poles_and_zeros := self._poles_and_zeros(gains, symbol_rate):
            # Three periods of the lowest pole are 19 time constants. Each pole adds 3 more.
            poles = poles_and_zeros.poles
            return (3 + len(poles) / 2) / min(poles, default=np.inf)
        if self.settings.fir is not None:
            return len(self.settings.fir) * self._fir_interval
        closest = np.diff(np.array(self.settings.frequency)).min()
        return min(2 / closest, MAX_TABLE_TAPS * self.step)

    def fir(self, gains: CtleGains, symbol_rate: float) -> tuple[np.ndarray, int]:
        """Return the taps at the record's sample rate, and the index of the one with no delay."""
        if self.settings.fir is not None:
            ratio, count = self._fir_interval / self.step, len(self.settings.fir)
            stride = round(ratio)
            on_samples = math.isclose(ratio, stride, rel_tol=WHOLE_INTERVAL_TOLERANCE)
            if on_samples and 1 <= stride < MAX_FIR_TAPS / count:
                taps = np.zeros((count - 1) * stride + 1)
                taps[::stride] = self.settings.fir
                return taps, self.fir_cursor * stride
        duration = self._max_duration(gains, symbol_rate)
        if duration > MAX_FIR_TAPS * self.step:
            raise SdlaError(
                f"ctle: it would take {si(duration, 's')} to settle, on samples "
                f"{si(self.step, 's')} apart. Give frequencies in Hz and times in seconds",
                code="receiver.ctle_too_slow",
            )
        half = 1 << math.ceil(math.log2(duration / self.step + BLEND_SAMPLES))
        return _trim_fir(_design_fir(self.response(gains, symbol_rate), self.step, half), half)

    def settling_samples(self, symbol_rate: float) -> tuple[int, int]:
        """Return the unsettled samples at the start and at the end, for the slowest CTLE."""
        extremes = ({gains[0], gains[-1]} for gains in (self.dc_gains, self.low_gains))
        firs = [self.fir((dc, low), symbol_rate) for dc, low in product(*extremes)]
        return max(taps.size - 1 - cursor for taps, cursor in firs), max(c for _, c in firs)

    def apply(self, x: np.ndarray, gains: CtleGains, symbol_rate: float) -> np.ndarray:
        """Return the filtered record, on the same samples. See `settling_samples` for its ends."""
        return apply_fir(x, *self.fir(gains, symbol_rate))


def apply_fir(x: np.ndarray, taps: np.ndarray, cursor: int) -> np.ndarray:
    """Filter `x`, whose end samples are held, by `taps`; number `cursor` has no delay."""
    dtype, before = np.dtype(np.float32 if x.dtype == np.float32 else float), taps.size - 1 - cursor
    padded = np.empty(x.size + taps.size - 1, dtype)
    # Without the record's offset, float32 rounds at the size of the signal.
    np.subtract(x, x[0], out=padded[before : before + x.size], dtype=dtype)
    padded[:before], padded[before + x.size :] = 0, padded[before + x.size - 1]
    if taps.size < MIN_FFT_TAPS:
        y = np.convolve(padded, taps.astype(dtype), mode="valid")
    else:
        y = convolve(padded[None, None], taps[None, None])[0, 0]
    y += dtype.type(float(x[0]) * taps.sum())
    return y


def _design_fir(response: ResponseFunction, step: float, half: int) -> np.ndarray:
    """Return 2 * `half` taps by frequency sampling; the one at index `half` has no delay."""
    relative_frequency = np.arange(half + 1) / (2 * half)
    values = response(relative_frequency / step)
    s = np.clip((relative_frequency - EXACT_BANDWIDTH) / (0.5 - EXACT_BANDWIDTH), 0, 1)
    blend = s**3 * (10 - 15 * s + 6 * s**2)  # from 0 to 1, with two zero derivatives at each end
    return np.roll(np.fft.irfft(values + blend * (values[-1].real - values)), half)


def _trim_fir(taps: np.ndarray, cursor: int) -> tuple[np.ndarray, int]:
    """Cut the ends that hardly change the step response, and keep the DC gain exact."""
    step_response = np.cumsum(taps)
    allowed = MAX_TRIM_ERROR * np.abs(step_response).max()
    first = min(int(np.argmax(np.abs(step_response) > allowed)), cursor)
    unsettled = np.flatnonzero(np.abs(step_response - step_response[-1]) > allowed)
    last = max(int(unsettled.max(initial=0)) + 1, cursor)
    kept = taps[first : last + 1].copy()
    kept[-1] += step_response[-1] - kept.sum()
    return kept, cursor - first
