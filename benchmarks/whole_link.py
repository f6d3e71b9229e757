"""The demo's link on 10 million samples, from the capture to its verdict, beside one FFT."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import sdla_xr
from benchmarks.harness import Row, best_in_turns

DEMO = Path(__file__).parent.parent / "datasets" / "backplane" / "link.toml"
SAMPLES, SAMPLE_INTERVAL, RATE = 10_000_000, 25e-12, 10.3125e9
RJ, NOISE = 0.7e-12, 2e-3
MOST_FFTS = 15


def _capture() -> xr.Dataset:
    """Both legs of a clean PRBS31 signal, in float32 as a scope gives them."""
    symbols = int(1.001 * SAMPLES * SAMPLE_INTERVAL * RATE)
    sent = sdla_xr.synthesize(
        RATE, SAMPLE_INTERVAL, symbols=symbols, pattern="prbs31", rj=RJ, noise=NOISE
    )
    volts = sent["v"].values.ravel()[:SAMPLES].astype(np.float32)
    legs = sdla_xr.make_waveform(np.outer(np.float32([0.5, -0.5]), volts), SAMPLE_INTERVAL)
    return legs.assign_coords(channel=["a", "b"])


def _check(link: sdla_xr.Link, capture: xr.Dataset, result: xr.DataTree) -> None:
    figures, eye = result["measurements"].to_dataset(), result["eye"].to_dataset()
    captured, equalized = (figures.sel(test_point=name) for name in ("captured", "equalized"))
    assert equalized["bit_errors"] == 0
    assert equalized["bits"] > 0.99 * SAMPLES * SAMPLE_INTERVAL * RATE
    assert (figures["mask_hits"] > 0).values.tolist() == [False, False, True, False]
    assert not figures["burst_count"].any()
    # The noise adds a little on the edges, as a variance.
    slope = 0.6 * captured["amplitude"] / captured["rise_time"]
    np.testing.assert_allclose(captured["rj"], np.hypot(RJ, NOISE / slope), rtol=0.05)
    is_open = figures["eye_height"] > 0
    closure = (figures["eye_width"] + figures["tie_pp"])[is_open]
    np.testing.assert_allclose(closure, 1 / RATE, rtol=1e-3)
    np.testing.assert_allclose(eye["density"].sum("voltage_bin") / eye["symbol_count"], 1, 1e-4)

    # One dip of a symbol's length, in a run, fails the mask.
    volts, late = capture["v"].values.copy(), SAMPLES - 50_000
    steps = np.abs(np.diff(volts[0, late:])) > 10 * NOISE
    middle = late + 15 + int(np.argmin(np.convolve(steps, np.ones(30), "valid")))
    volts[:, middle - 15 : middle + 15] *= 1 - np.exp(-0.5 * (np.arange(-15, 15) / 2.5) ** 4)
    with warnings.catch_warnings():
        sdla_xr.filter_warnings("ignore", "jitter.glitch")
        dipped = link.replace(receiver=None, limits=None).run(capture.copy(data={"v": volts}))
    assert 0 < dipped["measurements"]["mask_hits"].sel(test_point="captured") < 10


def run() -> list[Row]:
    link, capture = sdla_xr.Link.from_file(DEMO), _capture()
    record = capture["v"].values[0].astype(float)
    (seconds, result), (one_fft, _) = best_in_turns(
        lambda: link.run(capture).load(), lambda: np.fft.rfft(record), turns=4, ours_per_turn=1
    )
    _check(link, capture, result)
    work = "the demo's link on 10 M samples: receiver, four eyes, masks and jitter"
    detail = f"{seconds:.2f} s, FFT {one_fft:.3f} s"
    return [Row(work, "one real FFT", seconds / one_fft, MOST_FFTS, "x as long", True, detail)]
