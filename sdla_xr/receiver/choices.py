"""The automatic choices that `receive` and `ctle` record with their results."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sdla_xr.cdr.idle_free_clock import burst_choices
from sdla_xr.cdr.sweep import prefilter_choice, single_value
from sdla_xr.core.diagnostics import Choice
from sdla_xr.core.units import si
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.ctle_response import EXACT_BANDWIDTH, CtleFamily
from sdla_xr.receiver.ffe_dfe.adaptation import stable_step
from sdla_xr.receiver.settings import DfeSettings, FfeSettings, ReceiverSettings


def receiver_choices(chain: ReceiverChain, result: xr.Dataset) -> Iterator[Choice]:
    """Yield the choices of the whole receiver, in the order of the signal's path."""
    yield from noise_choices(chain)
    if chain.ctle:
        yield from ctle_choices(chain.ctle, result)
    # The slicer's loop only starts from the first clock, so where its edges came from is no news.
    replaced = chain.detector or single_value(result["clock_from_slicer"])
    # Only the clock's ends are needed, and a long one is not in memory.
    ends = result[
        ["clock", *(name for name in result if not {"time", "symbol"} & {*result[name].dims})]
    ]
    if result["locked"].size == 1 and result.sizes["symbol"] > 1:
        ends = ends.isel(symbol=slice(None, None, result.sizes["symbol"] - 1))
    yield from burst_choices(result)
    for choice in chain.clock_sweep.choices(ends, chain.kept):
        if not (replaced and choice == prefilter_choice()):
            yield choice
    yield from _detector_choices(chain, result["clock_from_slicer"])
    if chain.searches_phase:
        phase = single_value(result["phase"])
        value = "see 'phase'" if phase is None else f"{phase:+.3g} UI from the edges' centre"
        text = f"sampling phase: {value}, for the best SNR at the slicer"
        yield Choice("receiver.sampling_phase", text, phase=phase)
    yield from _tap_choices(chain.settings)
    if chain.moves_main_tap:
        yield from _moved_tap_choices(chain.ffe, result["ffe_main_tap"])
    yield from settling_choices(chain)


def noise_choices(chain: ReceiverChain) -> Iterator[Choice]:
    """Yield the choice of the input noise's bandwidth, if the user left it out."""
    if chain.settings.noise is not None and chain.settings.noise_bandwidth is None:
        bandwidth = 0.5 / chain.axis.step
        text = f"receiver noise: white up to {si(bandwidth, 'Hz')}, half the sample rate"
        yield Choice("receiver.noise_bandwidth", text, noise_bandwidth=bandwidth)


def _detector_choices(chain: ReceiverChain, from_slicer: xr.DataArray) -> Iterator[Choice]:
    clock = chain.settings.clock
    may_change = clock.detector == "auto" and clock.method != "explicit"
    if chain.detector:
        name = {"mueller_muller": "Mueller-Müller", "bang_bang": "bang-bang"}[chain.detector]
        text = f"phase detector: {name}, behind the equalizer with its first taps"
        yield Choice("receiver.phase_detector", text, detector=chain.detector)
    # A lazy result cannot say yet whether any point needs it.
    elif may_change and (from_slicer.chunks is not None or from_slicer.values.any()):
        where = "" if single_value(from_slicer) else " (see 'clock_from_slicer')"
        text = (
            f"phase detector: Mueller-Müller behind the equalizer{where}, because the edges give "
            "a lower SNR or no lock"
        )
        yield Choice("receiver.phase_detector", text, detector="mueller_muller")


def _tap_choices(settings: ReceiverSettings) -> Iterator[Choice]:
    ffe, dfe, blind = settings.ffe, settings.dfe, settings.pattern is None

    def adaptation(stage: FfeSettings | DfeSettings) -> str:
        taps = "1 tap" if stage.count == 1 else f"{stage.count} taps"
        start = "the taps given" if isinstance(stage.taps, list) else "the MMSE solution"
        return f"{taps} adapted {'blindly' if blind else 'on the pattern'} by LMS, from {start}"

    if ffe and ffe.adapts:
        text = f"ffe: {adaptation(ffe)}"
        yield Choice("receiver.ffe_adaptation", text, taps=ffe.count, blind=blind)
    if dfe and dfe.adapts:
        text = f"dfe: {adaptation(dfe)}"
        yield Choice("receiver.dfe_adaptation", text, taps=dfe.count, blind=blind)
    for name, stage in (("ffe", ffe), ("dfe", dfe)):
        if stage and stage.adapts and (step := stable_step(stage)) < stage.step:
            text = (
                f"{name} step: {step:.3g} in place of {stage.step:g}, at which LMS would overshoot "
                f"with {stage.count} taps"
            )
            yield Choice("receiver.lms_step", text, stage=name, step=step, requested=stage.step)
    if ffe and ffe.taps and ffe.pre is None and ffe.post is None:
        text = f"ffe delay: zero at the largest tap, so pre = {ffe.main}"
        yield Choice("receiver.ffe_main_tap", text, pre=ffe.main)


def _moved_tap_choices(ffe: FfeSettings, label: xr.DataArray) -> Iterator[Choice]:
    """Yield the choice of another main tap than the user's, if any point has or may have one."""
    if label.chunks is None and not np.nan_to_num(label.values).any():
        return
    pre, place = None, "see 'ffe_main_tap'"
    if delay := single_value(label):
        pre = ffe.main + round(delay * ffe.taps_per_symbol)
        place = f"as with pre = {pre} and post = {ffe.count - 1 - pre}"
    text = f"ffe main tap: {place}, for the best SNR at the slicer; a 'limit' keeps it in place"
    yield Choice("receiver.ffe_main_tap", text, pre=pre)


def settling_choices(chain: ReceiverChain) -> Iterator[Choice]:
    """Yield the choice of samples to leave out while the equalizers settle, if there are any."""
    first, last = chain.kept.start, chain.axis.size - chain.kept.stop
    if first or last:
        text = f"equalizer settling: the first {first} and last {last} samples are left out"
        yield Choice("receiver.settling", text, first=first, last=last)


def ctle_choices(ctle: CtleFamily, result: xr.Dataset) -> Iterator[Choice]:
    """Yield the choices of the CTLE."""
    settings = ctle.settings
    if ctle.needs_search:
        yield _gain_choice(ctle, result)
    if ctle.preset:
        text = f"ctle preset: {settings.preset} is {ctle.preset.source}"
        yield Choice(
            "receiver.ctle_preset", text, preset=settings.preset, source=ctle.preset.source
        )
    if settings.frequency is not None:
        if settings.phase_deg is None:
            text = "ctle phase: minimum phase, as the table gives none"
            yield Choice("receiver.ctle_minimum_phase", text)
        if (end := settings.frequency[-1]) < EXACT_BANDWIDTH / ctle.step:
            text = f"ctle table: held at its value at {si(end, 'Hz')}"
            yield Choice("receiver.ctle_table_end", text, frequency=end)
    if settings.fir is not None:
        if settings.fir_cursor is None:
            text = f"ctle delay: zero at the largest tap, number {ctle.fir_cursor} from 0"
            yield Choice("receiver.ctle_fir_cursor", text, fir_cursor=ctle.fir_cursor)
        if settings.fir_interval is None:
            text = f"ctle taps: one sample, {si(ctle.step, 's')}, apart"
            yield Choice("receiver.ctle_fir_interval", text, fir_interval=ctle.step)


def _gain_choice(ctle: CtleFamily, result: xr.Dataset) -> Choice:
    preset = ctle.settings.preset
    dc, low = (single_value(result.get(name)) for name in ("ctle_dc_gain_db", "ctle_low_gain_db"))
    if dc is None:
        gains = "the gains in 'ctle_dc_gain_db' and 'ctle_low_gain_db'"
    elif len(ctle.low_gains) > 1:
        gains = f"dc_gain_db = {dc:g} and low_gain_db = {low:g}"
    else:
        gains = f"dc_gain_db = {dc:g}"
    text = f"ctle: {preset or 'the poles'} with {gains}, for the best SNR at the slicer"
    return Choice("receiver.ctle_gain", text, preset=preset, dc_gain_db=dc, low_gain_db=low)
