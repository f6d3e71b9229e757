"""Measure a mix through the public API, and hold each figure to its stated error."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

import sdla_xr as sx
from tests.mixes import truth
from tests.mixes.draw import LONG_EDGES
from tests.mixes.waveform import transmit

RIGHT, WARNED, WRONG = VERDICTS = ("right", "warned", "silently wrong")
# A warning, or a figure's own confidence interval, excuses at most so many stated errors.
WIDER = 4
# The warnings that concern each figure. No other excuses it.
CONCERNS = {
    **{name: {"measure.idle"} for name in ("burst_count", "height", "mean_levels")},
    "width": {"measure.idle", "measure.echo_or_edges"},
    "dcd": {"measure.echo_or_edges"},
    **{name: {"jitter.harmonic_tone"} for name in ("pj", "ddj")},
    "rj": {"jitter.few_edges", "jitter.bathtub_mismatch"},
    "tj": {"jitter.few_edges", "jitter.bathtub_mismatch", "jitter.glitch", "measure.echo_or_edges"},
    "symbols": {"receiver.eye_barely_open", "receiver.short_pattern"},
    "symbol_error_ratio": {"receiver.error_ratio_mismatch"},
}
# The receiver must lock up to a symbol error ratio of 1e-2. Its DFE's bursts take a factor of 3.
MUST_LOCK_BELOW = 1e-2 / 3
# Above this SNR in dB no symbol is wrong, and the clock's own jitter limits it, not the noise.
AMPLE_SNR = 25.0


@dataclass
class Check:
    """A figure, the range of its truth, and the error allowed beyond that range."""

    name: str
    value: float
    true: object
    error: float
    interval: tuple = ()
    codes: frozenset = frozenset()
    reason: str = ""

    def errors_off(self, *values):
        """By how many stated errors the range of these values misses the truth."""
        return max(min(values) - np.max(self.true), np.min(self.true) - max(values), 0) / self.error

    @property
    def verdict(self):
        if np.isnan(self.value):
            return WARNED if self.reason else WRONG
        if self.errors_off(self.value) <= 1:
            return RIGHT
        is_excused = self.is_warned or self.errors_off(self.value, *self.interval) <= 1
        return WARNED if is_excused and self.errors_off(self.value) <= WIDER else WRONG

    @property
    def is_warned(self):
        return self.codes & CONCERNS.get(self.name, set()) or f"in {self.name} " in self.reason

    def __str__(self):
        interval = [float(f"{end:.4g}") for end in self.interval] or ""
        return (
            f"{self.name} is {self.verdict}: {self.value:.5g} {interval}"
            f" for {np.min(self.true):.5g} to {np.max(self.true):.5g} ± {self.error:.2g}"
            f" {sorted(self.codes)} {self.reason}"
        )


def heard(call, **options):
    """The result of a call, and what it said, as arguments of `Check`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sx.SdlaWarning)
        result = call(strict=False, **options)
    codes = frozenset(w.message.code for w in caught if isinstance(w.message, sx.SdlaWarning))
    return result, {"codes": codes, "reason": str(result["reason"].item())}


def record(mix, sent):
    time = (sent.times - sent.times[0]) / mix.rate
    return xr.DataArray(sent.whole(sent.times), {"time": time}, "time", name="v")


def options(mix):
    rate = mix.rate if mix.rate_is_stated else None
    return {"symbol_rate": rate, "levels": len(mix.levels), "clock": mix.clock}


def wander(mix, jitter):
    """The peak by which a real clock leaves the ideal one: 3 rms of the jitter that it follows."""
    return 3 * jitter.rms * np.sqrt(truth.followed_share(mix, jitter.edge_count))


def rate_check(mix, sent, result, said):
    rate, spread = truth.true_rate(sent)
    # Half a UI over the stretch that shares a clock. With SSC, the mean depends on the weights.
    packets = mix.idles and mix.idles.kind == "packets"
    span = np.sqrt(mix.idles.burst * sent.active.sum()) if packets else mix.symbol_count
    error = 0.5 / span + 0.15 * spread
    return Check("symbol_rate", float(result.symbol_rate) / mix.rate, rate, error, **said)


def eye_checks(mix, sent, eye, jitter, wave):
    result, said = heard(wave.sdla.eye, ber=truth.BER, **options(mix))
    spacing = np.diff(eye.levels).min()
    height, width = float(result.height), float(result.width) * mix.rate
    if jitter is None:
        # A closed eye may read as zero or as its overlap, and may give no lock.
        true = [0, max(*eye.heights, 0)]
        if result.locked:
            yield rate_check(mix, sent, result, said)
            yield Check("height", max(height, 0), true, 0.03 * spacing, **said)
        return
    yield rate_check(mix, sent, result, said)
    bursts = sent.burst.max() + 1 if mix.idles else 0
    yield Check("burst_count", float(result.burst_count), bursts, 0.1, **said)
    # Interpolation, and a threshold that is off by 1 %, give the fixed parts of these errors.
    yield Check("height", height, eye.heights, (0.02 + wander(mix, jitter)) * spacing, **said)
    true = truth.true_width(mix, sent, eye)
    yield Check("width", width, true, 0.02 + 2 * wander(mix, jitter), **said)
    for measured, level in zip(result.mean_levels.values, eye.levels, strict=True):
        yield Check("mean_levels", measured, level, 0.01 * np.ptp(eye.levels), **said)
    true = truth.true_heights_at_ber(mix, sent, eye)
    # As for the height, and a tenth of the closure, which is extrapolated as TJ is.
    error = 0.02 * spacing + 0.1 * (spacing - true.min())
    interval = float(result.height_at_ber_low), float(result.height_at_ber_high)
    interval = interval if jitter.edge_count < LONG_EDGES else ()
    yield Check("height_at_ber", float(result.height_at_ber), true, error, interval, **said)


def jitter_checks(mix, jitter, wave):
    result, said = heard(wave.sdla.jitter, ber=truth.BER, **options(mix))

    def check(name, true, error, *interval):
        value, *ends = (abs(float(result[key])) * mix.rate for key in (name, *interval))
        return Check(name, value, true, error, tuple(ends), **said)

    standard_error = jitter.uncorrelated_rms / np.sqrt(jitter.edge_count)
    # A tenth, and the 0.001 UI that the manual says ISI may leave. Weak BUJ can hide in RJ in a
    # record of any length, so the interval counts.
    yield check(
        "rj", [jitter.rj, jitter.rj_with_wander], 0.1 * jitter.rj + 0.001, "rj_low", "rj_high"
    )
    # Each of two tones can hide below 7 standard errors, and what is left of SSC is no tone.
    yield check("pj", jitter.pj, 0.1 * jitter.pj + 0.002 + 28 * standard_error + jitter.ssc_left)
    # A threshold that is off by 0.25 % of the swing moves DCD by 0.005 UI.
    yield check("dcd", jitter.dcd, 0.05 * max(jitter.dcd) + 0.005 + 8 * standard_error)
    # DDJ is a range of estimates, each from about 1 in 250 edges, and so is off by 3 rms a side.
    yield check("ddj", jitter.ddj, 0.1 * jitter.ddj + 0.005 + 6 * np.sqrt(250) * standard_error)
    interval = ("tj_low", "tj_high") if jitter.edge_count < LONG_EDGES else ()
    yield check("tj", jitter.tj, 0.08 * max(jitter.tj), *interval)


def receiver_checks(mix, sent, eye, wave):
    levels = len(mix.levels)
    ffe = {"pre": truth.FFE_PRE, "post": truth.FFE_POST}
    result, said = heard(wave.sdla.receive, ffe=ffe, dfe=truth.DFE_TAPS, **options(mix))
    bound = truth.best_snr(mix, sent, eye)
    # The receiver is to be within 0.5 dB of the bound, and its clock may cost as much again.
    likely = truth.gaussian_error_ratio(bound - 1, levels)
    if not result.locked:
        reason = said["reason"] if likely > MUST_LOCK_BELOW else ""
        yield Check("symbols", np.nan, 0, 1, codes=said["codes"], reason=reason)
        return
    yield rate_check(mix, sent, result, said)
    decided, samples = result.symbols.values, result.samples.values
    # Each instant, less the stated phase, must lie in the symbol that it decides. Where the eye is
    # closed, the middle of a symbol is defined only roughly.
    times = result.clock.values * mix.rate + sent.times[0] - float(result.phase)
    places = np.searchsorted((eye.centres[1:] + eye.centres[:-1]) / 2, times)
    data = np.where(sent.burst >= 0, sent.symbols, -1)
    sent_symbols = min(
        (data[places + shift] for shift in ([0] if eye.is_open else [0, -1, 1])),
        key=lambda symbols: np.count_nonzero(symbols != decided),
    )
    wrong = np.count_nonzero(sent_symbols != decided)
    yield Check("symbol_count", decided.size, sent.active.sum(), 0.05 * mix.symbol_count, **said)
    # Each error can start a burst of about 3 in the DFE, so counts scatter as a third as many do.
    most = 3 * likely * decided.size
    yield Check("symbols", wrong, [0, most], 0.5 + 4 * np.sqrt(3 * most), **said)
    # The stated ratio is to be within a factor of 3 of the count.
    stated = float(result.symbol_error_ratio) * decided.size
    scatter = 3 + 3 * np.sqrt(3 * max(min(stated, wrong), 1))
    yield Check("symbol_error_ratio", stated, [wrong / 3, wrong * 3], scatter, **said)
    samples, sent_symbols = samples[sent_symbols >= 0], sent_symbols[sent_symbols >= 0]
    ideal = (np.bincount(sent_symbols, samples) / np.bincount(sent_symbols))[sent_symbols]
    snr = 10 * np.log10(np.var(ideal) / np.var(samples - ideal))
    yield Check("snr", float(result.snr - result.error_propagation), snr, 0.5, **said)
    yield Check("snr_to_bound", min(snr, AMPLE_SNR), [min(bound, AMPLE_SNR), np.inf], 1, **said)


def checks(mix):
    """Every figure of one mix. A closed eye has no jitter."""
    sent = transmit(mix)
    wave, eye = record(mix, sent), truth.true_eye(mix, sent)
    jitter = truth.true_jitter(mix, sent, eye) if eye.is_open else None
    found = list(eye_checks(mix, sent, eye, jitter, wave))
    if jitter:
        found += jitter_checks(mix, jitter, wave)
    found += receiver_checks(mix, sent, eye, wave)
    return found


def verdict(found):
    return max((check.verdict for check in found), key=VERDICTS.index, default=WARNED)
