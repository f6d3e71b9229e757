"""Make the example files from physical models: `python datasets/generate.py [folder]`.

The captures come from one large FFT through each circuit's S-parameters, and not from a `Link`,
so `truth.csv` is a fair check on what a link recovers.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import sdla_xr
from sdla_xr import models

# Copper's skin effect sets in above this, in traces as thin as these.
CORNER = 30e6


def in_a_row(f: np.ndarray, *networks: xr.Dataset) -> xr.Dataset:
    ports = [1, 3, 2, 4] if networks[0].sizes["port_in"] == 4 else None
    return networks[0].sdla.cascade(*networks[1:], frequency=f, ports=ports)


def vias(f: np.ndarray, farads: float) -> xr.Dataset:
    return models.shunt_across(f, capacitance=farads)


def cable(f: np.ndarray, delay: float) -> xr.Dataset:
    return models.lossy_line(
        f, impedance=50.4, delay=delay, loss=0.6, loss_frequency=10e9, corner_frequency=CORNER
    )


def tee(f: np.ndarray, delay: float) -> xr.Dataset:
    """An open stub, which shorts the line where it is a quarter of a wave long."""
    return models.stub(f, delay=delay, loss=0.05, loss_frequency=2.5e9, corner_frequency=CORNER)


def pair(f: np.ndarray, ohms: float, delay: float, loss: float) -> xr.Dataset:
    return models.coupled_pair(
        f,
        differential_impedance=ohms,
        common_impedance=0.28 * ohms,
        delay=delay,
        common_delay=1.01 * delay,
        loss=loss,
        loss_frequency=5e9,
        skin_share=0.35,
        corner_frequency=CORNER,
    )


def fixture(f: np.ndarray) -> xr.Dataset:
    return in_a_row(
        f, vias(f, 0.08e-12), pair(f, 92, 0.6e-9, 2.5), vias(f, 0.1e-12), models.skew(f, skew=4e-12)
    )


def backplane(f: np.ndarray) -> xr.Dataset:
    """A line card, a connector, 60 cm of backplane, a connector and a second card."""
    card, connector = pair(f, 96, 0.7e-9, 3), vias(f, 0.15e-12)
    return in_a_row(f, card, connector, pair(f, 104, 4e-9, 13), connector, card)


def save_network(network: xr.Dataset, path: Path, decimals: int = 7) -> None:
    s = network["s"]
    rounded = network.assign(s=s.real.round(decimals) + 1j * s.imag.round(decimals))
    rounded.drop_attrs(deep=False).sdla.to_touchstone(path)


def save_csv(path: Path, header: str, time: np.ndarray, *volts: np.ndarray) -> None:
    formats = ["%.6e"] + ["%.7f"] * len(volts)
    np.savetxt(path, np.column_stack([time, *volts]), formats, ",", header=header, comments="")


def save_capture(volts: np.ndarray, interval: float, path: Path) -> None:
    sdla_xr.make_waveform(volts, interval).sdla.to_waveform_file(path, dtype="int16")


def open_stub(folder: Path) -> None:
    """The application note's example: a pulse through 4.1 ns of cable and an open stub."""
    interval, samples = 40e-12, 20_000
    time = (np.arange(samples) - 1000) * interval
    f = np.fft.rfftfreq(samples, interval)
    # A pulse of 5 ns every 40 ns, with Gaussian edges that are over by 9 GHz.
    pulse = np.fft.rfft(np.arange(samples) % 1000 < 125) * np.exp(-((f / 3.2e9) ** 2))
    vna = 10e6 * np.arange(1, 1201)
    truth = []
    for leg, height, delay, stub in (("a", 0.25, 4.1e-9, 100e-12), ("b", -0.25, 4.11e-9, 104e-12)):
        save_network(cable(vna, delay), folder / f"cable_{leg}.s2p")
        save_network(tee(vna, stub), folder / f"tee_{leg}.s2p")
        s = in_a_row(f, cable(f, delay), tee(f, stub))["s"].values
        save_csv(
            folder / f"scope_{leg}.csv",
            "time,volts",
            time,
            np.fft.irfft(height * pulse * s[:, 1, 0]),
        )
        truth += [np.fft.irfft(height * pulse * term) for term in (1 + s[:, 0, 0], 1)]
    shown = slice(16_000, 17_000)
    columns = [column[shown] for column in truth]
    save_csv(folder / "truth.csv", "time,tp1:a,tp2:a,tp1:b,tp2:b", time[shown], *columns)


def lossy_backplane(folder: Path) -> None:
    """10.3125 GBd captured behind a test fixture, and the backplane that it is meant to drive."""
    interval, lead = 25e-12, 8000
    sent = sdla_xr.synthesize(
        10.3125e9,
        interval,
        symbols=24_000,
        pattern="prbs9",
        amplitude=0.8,
        rise_time=38e-12,
        rj=0.7e-12,
        pj=3e-12,
        pj_frequency=23e6,
        dcd=1e-12,
        seed=1,
    )["v"].values[0]
    f = np.fft.rfftfreq(sent.size, interval)
    s = fixture(f)["s"].values
    rng = np.random.default_rng(2)
    for leg, port in (("a", 1), ("b", 3)):
        volts = np.fft.irfft(np.fft.rfft(sent) * (s[:, port, 0] - s[:, port, 2]) / 2, sent.size)
        noisy = volts[lead:] + rng.normal(0, 1e-3, sent.size - lead)
        noisy.astype("<f4").tofile(folder / f"scope_{leg}.f32")
    save_network(fixture(25e6 * np.arange(1, 801)), folder / "fixture.s4p")
    save_network(backplane(20e6 * np.arange(1, 1001)), folder / "backplane.s4p")


def compliance_board(f: np.ndarray) -> xr.Dataset:
    """A launch, 4 cm of low-loss pair, a second launch, and cables with 1 ps of skew."""
    trace = pair(f, 95, 0.25e-9, 1.4)
    return in_a_row(f, vias(f, 0.03e-12), trace, vias(f, 0.04e-12), models.skew(f, skew=1e-12))


def pam4_transmitter(folder: Path) -> None:
    """PRBS13Q at 26.5625 GBd from a transmitter whose taps, levels and noise are known."""
    rate, interval, count, lead = 26.5625e9, 10e-12, 27_000, 1000
    swing, inner_level, noise = 1.2, 0.325, 9e-3
    symbols = sdla_xr.synthesize(rate, interval, symbols=count, pattern="prbs13q")["symbols"].values
    edges = {"rise_time": 24e-12, "rj": 0.15e-12, "emphasis": [-0.04, 0.86, -0.1]}
    # Two NRZ drivers add up to four levels. Their ratio sets the inner two.
    drivers = ((symbols // 2, 1 + inner_level), (symbols % 2, 1 - inner_level))
    sent = sum(
        sdla_xr.synthesize(rate, interval, pattern=bits, amplitude=swing * share / 2, **edges)["v"]
        for bits, share in drivers
    ).values[0]
    f = np.fft.rfftfreq(sent.size, interval)
    rng = np.random.default_rng(3)
    hiss = np.fft.irfft(
        np.fft.rfft(rng.normal(size=sent.size)) / np.exp((f / 20e9) ** 2), sent.size
    )
    sent = sent + noise * hiss / hiss.std()
    s = compliance_board(f)["s"].values
    for name, port in (("ch1", 1), ("ch2", 3)):
        volts = np.fft.irfft(np.fft.rfft(sent) * (s[:, port, 0] - s[:, port, 2]) / 2, sent.size)
        noisy = volts[lead:] + rng.normal(0, 0.5e-3, sent.size - lead)
        save_capture(noisy, interval, folder / f"{name}.wfm")
    save_network(compliance_board(100e6 * np.arange(1, 501)), folder / "fixture.s4p", 6)
    shown = slice(5000, 5500)
    time = interval * np.arange(sent.size - lead)
    save_csv(folder / "truth.csv", "time,tx", time[shown], sent[lead:][shown])


# The memory bus: the driver's ohms, the DRAM's termination and pad, and the interposer's via,
# pad and isolation resistor.
DRIVER, TERMINATION, VDDQ, DRAM_PAD = 34.0, 48.0, 1.2, 0.9e-12
VIA, TAP_PAD, TAP_RESISTOR = 0.25e-9, 0.45e-12, 100.0


def memory_trace(f: np.ndarray) -> xr.Dataset:
    return models.lossy_line(
        f, impedance=44, delay=0.42e-9, loss=1.0, loss_frequency=1.6e9, corner_frequency=CORNER
    )


def interposer(f: np.ndarray) -> xr.Dataset:
    """In, out and tap: three arms that meet at a pad."""
    arms = np.stack([2j * np.pi * f * VIA, 2j * np.pi * f * VIA, TAP_RESISTOR + 0 * f], axis=1)
    z = arms[:, None] * np.eye(3) + (1 / (2j * np.pi * f * TAP_PAD))[:, None, None]
    return sdla_xr.make_network(f, np.linalg.solve(z + 50 * np.eye(3), z - 50 * np.eye(3)))


def probe_tip(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The admittance of a 5:1 probe's tip, and the gain from the tip to its output."""
    response = models.scope_response(f, bandwidth=13e9)["s"].values[:, 1, 0]
    return 1 / 25e3 + 2j * np.pi * f * 0.3e-12, 0.2 * response


def probe(f: np.ndarray) -> xr.Dataset:
    admittance, gain = probe_tip(f)
    s = np.zeros((f.size, 2, 2), complex)
    s[:, 0, 0] = (1 - 50 * admittance) / (1 + 50 * admittance)
    s[:, 1, 0] = gain * (1 + s[:, 0, 0])
    return sdla_xr.make_network(f, s)


def memory_bus(driven: np.ndarray, interval: float) -> tuple[np.ndarray, np.ndarray]:
    """The probe's output, and the DRAM's voltage without the probe and the interposer."""
    f = np.fft.rfftfreq(driven.size, interval)
    jw, supply = 2j * np.pi * f, np.fft.rfft(np.full(driven.size, VDDQ))
    (a, b), (c, d) = np.moveaxis(memory_trace(f).sdla.to_parameters("abcd").values, 0, -1)
    # The Thevenin equivalents of the driver behind its trace, and of the DRAM.
    left_v, left_z = np.fft.rfft(driven) / (a + DRIVER * c), (b + DRIVER * d) / (a + DRIVER * c)
    right_v, right_z = supply, 1 / (1 / TERMINATION + jw * DRAM_PAD)

    def between(series: np.ndarray | float, shunt: np.ndarray | float) -> np.ndarray:
        left, right = 1 / (left_z + series), 1 / (right_z + series)
        return (left_v * left + right_v * right) / (left + right + shunt)

    admittance, gain = probe_tip(f)
    divider = 1 / (1 + TAP_RESISTOR * admittance)
    probed = between(jw * VIA, jw * TAP_PAD + admittance * divider) * divider * gain
    return np.fft.irfft(probed, driven.size), np.fft.irfft(between(0, 0), driven.size)


def ddr_writes(folder: Path) -> None:
    """250 write bursts at 3200 MT/s. The strobe is 20 ps later than the middle of the data."""
    interval, rng = 25e-12, np.random.default_rng(4)
    data, strobe = [], []  # two values for each UI; both lines idle high
    for idle in 2 * rng.integers(8, 16, 250):
        data += [1] * idle + list(np.repeat(rng.integers(0, 2, 8), 2)) + [1] * 2
        strobe += [1] * (idle - 3) + [0] * 4 + [1, 1, 0, 0] * 4 + [1]
    edges = {"amplitude": VDDQ, "offset": VDDQ / 2, "rise_time": 70e-12, "rj": 2e-12}
    truth = []
    for seed, (name, levels, delay) in enumerate((("dq", data, 0), ("dqs", strobe, 20e-12))):
        pattern = [1] * 200 + levels + [1] * 200
        driven = sdla_xr.synthesize(6.4e9, interval, pattern=pattern, seed=seed, **edges)["v"][0]
        late = np.exp(-2j * np.pi * np.fft.rfftfreq(driven.size, interval) * delay)
        probed, at_dram = memory_bus(
            np.fft.irfft(np.fft.rfft(driven) * late, driven.size), interval
        )
        save_capture(probed + rng.normal(0, 0.4e-3, probed.size), interval, folder / f"{name}.wfm")
        truth.append(at_dram)
    vna = 40e6 * np.arange(1, 501)
    save_network(memory_trace(vna), folder / "trace.s2p")
    save_network(interposer(vna), folder / "interposer.s3p")
    save_network(probe(vna), folder / "probe.s2p")
    shown, time = slice(8000, 9000), interval * np.arange(driven.size)
    save_csv(folder / "truth.csv", "time,dq,dqs", time[shown], *(v[shown] for v in truth))


def kr4_channel(f: np.ndarray, inches: float) -> xr.Dataset:
    """Two line cards, their connectors, and a backplane of 0.33 dB an inch at 5 GHz."""
    card, connector = pair(f, 96, 0.45e-9, 1.6), vias(f, 0.09e-12)
    middle = pair(f, 103, inches * 0.16e-9, inches * 0.33)
    return in_a_row(f, card, connector, middle, connector, card)


def connector_crosstalk(f: np.ndarray) -> xr.Dataset:
    """Near-end crosstalk: through the receiver's line card, across its connector, and back."""
    both_ways = pair(f, 100, 0.9e-9, 3.2)
    x = 1j * both_ways["frequency"] / 15e9
    return both_ways.assign(s=both_ways["s"] * 0.012 * x / (1 + x))


def com_channels(folder: Path) -> None:
    """Three lengths of one backplane, for 100GBASE-KR4."""
    vna = 40e6 * np.arange(1, 651)
    for inches in (10, 25, 40):
        save_network(kr4_channel(vna, inches), folder / f"thru_{inches}in.s4p", 6)
    save_network(connector_crosstalk(vna), folder / "next.s4p")


EXAMPLES = {
    "open_stub": open_stub,
    "backplane": lossy_backplane,
    "pam4": pam4_transmitter,
    "ddr": ddr_writes,
    "com": com_channels,
}

if __name__ == "__main__":
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for name, make in EXAMPLES.items():
        (root / name).mkdir(parents=True, exist_ok=True)
        make(root / name)
