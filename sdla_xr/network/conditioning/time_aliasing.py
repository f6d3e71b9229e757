"""Detecting time aliasing: a frequency step too large for the length of the response.

Whatever outlasts the span comes out early. That cannot be repaired, only reported. The data here
lies at 0, step, 2 step ...
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sdla_xr.core.diagnostics import WarningRecord
from sdla_xr.core.units import si
from sdla_xr.dsp.moving import moving_maximum
from sdla_xr.dsp.windows import kaiser, roll_off
from sdla_xr.network.grid import NEGATIVE_TIME_FRACTION, FrequencyGrid

# Responses have 4 samples for each frequency point: twice the least, so that peaks show in full.
_SAMPLES_PER_POINT = 4

# A response has settled if under 1 % of a full thru is left in some window of a sixteenth of the
# span, within the last third. The windows overlap by three quarters.
_MAX_UNSETTLED = 0.01
_LATE_DIVISOR = 3
_WINDOW_DIVISOR = 16
_HOPS_PER_WINDOW = 4
# A slow tail goes on beyond the window, so its drift there counts this many times (empirical).
_DRIFT_WEIGHT = 4

# Fewer points cannot resolve an echo from the thru.
_MIN_POINTS = 32
# A thru is a term that is above this level over the lowest eighth of the band.
_MIN_THRU = 0.2
_THRU_BAND_DIVISOR = 8
# This window has side lobes near -90 dB, and a main lobe 16 samples wide. The guard is twice that.
_KAISER_BETA = 12
_GUARD = 32
# The far end's reflection comes after twice the delay. From this delay, as a fraction of the span,
# it wraps; that matters if the reflection's rms value is above -34 dB.
_MAX_DELAY = 0.49
_MIN_REFLECTION = 0.02

# The rest are empirical: they separate wrapped echoes from ringing, noise and true late echoes.
# An echo counts if it is this large beside the thru's peak, and beside the median (the noise).
_MIN_ECHO_OVER_PEAK = 5e-4
_MIN_ECHO_OVER_MEDIAN = 30
# Ahead of the thru, it must come before 80 % of the delay and be 3 times the ringing behind it.
_EARLY_LIMIT = 0.8
_MIN_ECHO_OVER_RINGING = 3
# In the reflection, it must lie in this part of the span, and be 4 times as large.
_LATE_REFLECTION = (0.7, 0.9)
_LATE_REFLECTION_RATIO = 4
# An echo of 3 % of the thru in the last quarter of the span has its own echo past the end.
_LATE_THRU_END = 0.95
_MIN_LATE_THRU_ECHO = 0.03


def aliasing_warnings(s: np.ndarray, grid: FrequencyGrid) -> list[WarningRecord]:
    """Return a warning if the response of `s(out, in, frequency)` outlasts the span."""
    step, span = si(grid.step, "Hz"), si(grid.span, "s")
    if (level := _unsettled_level(s.reshape(-1, s.shape[-1]))) > _MAX_UNSETTLED:
        text = (
            f"the response has not settled within the {span} that a step of {step} spans "
            f"({level:.1%} is left), so late echoes come out early. Measure with a smaller step"
        )
        return [WarningRecord("network.not_settled", text, span=grid.span, level=level)]
    if delay := _aliased_thru_delay(s) * grid.span:
        text = (
            f"a step of {step} spans {span}, too short for the echoes of a thru of "
            f"{si(delay, 's', 3)}: they come out early. Measure with a smaller step"
        )
        return [WarningRecord("network.time_aliasing", text, span=grid.span, delay=delay)]
    return []


def coarse_grid_warning(frequency: float) -> WarningRecord:
    """Return the warning that the data cannot be interpolated from `frequency` on."""
    text = (
        f"at {si(frequency, 'Hz')} its points lie too far apart to follow its echoes. "
        "Measure with an even, smaller step"
    )
    return WarningRecord("network.coarse_grid", text, frequency=frequency)


def _unsettled_level(terms: np.ndarray) -> float:
    """Return what is left of the worst term in its quietest late window, as a part of a full thru.

    It is the larger of the step response's drift, which shows slow tails, and the root of the
    energy that such a window would have over the whole span, which shows ringing.
    """
    count = terms.shape[1]
    size = _SAMPLES_PER_POINT * fft.next_fast_len(count, real=True)
    impulse = fft.irfft(terms * roll_off(np.arange(count), 0, count), size)
    width = max(size // _WINDOW_DIVISOR, 2)
    windows = sliding_window_view(impulse[:, -(size // _LATE_DIVISOR) :], width, axis=1)
    windows = windows[:, :: max(width // _HOPS_PER_WINDOW, 1)]
    drift = _DRIFT_WEIGHT * np.ptp(np.cumsum(windows, axis=2), axis=2)
    ringing = np.sqrt(size) * windows.std(axis=2)
    return float(np.maximum(drift, ringing).min(axis=1).max())


def _aliased_thru_delay(s: np.ndarray) -> float:
    """Return the delay, as a fraction of the span, of a thru whose echoes wrap; otherwise 0.

    Single echoes can wrap and still leave the response quiet between them.
    """
    ports, count = len(s), s.shape[-1]
    if s.shape[1] != ports or ports < 2 or count < _MIN_POINTS:
        return 0.0
    strength = np.abs(s[..., : count // _THRU_BAND_DIVISOR]).mean(axis=-1) * (1 - np.eye(ports))
    window, size = kaiser(2 * count - 1, _KAISER_BETA)[count - 1 :], _SAMPLES_PER_POINT * count
    for port in np.flatnonzero(strength.max(axis=0) > _MIN_THRU):
        terms = s[[strength[:, port].argmax(), port], port]
        thru, reflection = np.abs(fft.irfft(terms * window, size))
        peak = int(thru.argmax())
        if peak > (1 - NEGATIVE_TIME_FRACTION) * size:
            continue
        reflects = np.sqrt(np.mean(np.abs(terms[1]) ** 2)) > _MIN_REFLECTION
        if (peak > _MAX_DELAY * size and reflects) or _has_stray_echo(thru, reflection, peak):
            return peak / size
    return 0.0


def _has_stray_echo(thru: np.ndarray, reflection: np.ndarray, peak: int) -> bool:
    """Return whether an echo comes before the thru's `peak`, or so late that the next one wraps."""
    size = thru.size
    noise = max(np.median(thru), np.median(reflection))
    floor = max(_MIN_ECHO_OVER_PEAK * thru[peak], _MIN_ECHO_OVER_MEDIAN * noise)

    # Ringing grows steadily towards the peak, whereas an echo has a lower level behind it.
    envelope = moving_maximum(thru[: peak + 1], _GUARD)
    lowest_behind = np.minimum.accumulate(envelope[::-1])[::-1]
    echoes = np.where(envelope > _MIN_ECHO_OVER_RINGING * lowest_behind, thru[: peak + 1], 0)
    early = echoes[max(peak + 2 * _GUARD - size, 0) : max(int(_EARLY_LIMIT * peak) - _GUARD, 0)]

    start, stop = (int(fraction * size) for fraction in _LATE_REFLECTION)
    late_reflection = reflection[max(start, 2 * peak + 2 * _GUARD) : stop]
    late_thru = thru[max(3 * size // 4, peak + size // 4) : int(_LATE_THRU_END * size)]
    return bool(
        early.max(initial=0) > floor
        or late_reflection.max(initial=0) > _LATE_REFLECTION_RATIO * floor
        or late_thru.max(initial=0) > max(_MIN_LATE_THRU_ECHO * thru[peak], floor)
    )
