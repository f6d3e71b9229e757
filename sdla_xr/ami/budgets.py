"""The jitter and noise that a model declares for the simulator to add (pp. 235-252)."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from sdla_xr.ami.model import AmiModel
from sdla_xr.ami.parameter import AmiParameter
from sdla_xr.core import long_rows
from sdla_xr.core.diagnostics import warn
from sdla_xr.io.files import file_error

Shape = Literal["gaussian", "uniform", "sine", "alternating", "constant", "table"]

_SHAPES: dict[str, Shape] = {"Rj": "gaussian", "Dj": "uniform", "Sj": "sine", "DCD": "alternating"}
# The shape of each jitter parameter. None stands for a distribution, which has its own format.
_TX_JITTER: dict[str, Shape | None] = {f"Tx_{name}": shape for name, shape in _SHAPES.items()}
_TX_JITTER["Tx_Jitter"] = None
_RX_JITTER: dict[str, Shape | None] = {f"Rx_{name}": shape for name, shape in _SHAPES.items()}
_CLOCK_JITTER: dict[str, Shape | None] = {f"Rx_Clock_Recovery_{n}": s for n, s in _SHAPES.items()}
_CLOCK_JITTER |= {"Rx_Clock_Recovery_Mean": "constant", "Rx_Clock_PDF": None}
_GAUSSIAN_NOISE = ("Rx_Noise", "Rx_GaussianNoise")
_UNIFORM_NOISE, SENSITIVITY = "Rx_UniformNoise", "Rx_Receiver_Sensitivity"
RX_JITTER_NAMES = (*_RX_JITTER, *_CLOCK_JITTER)
BUDGET_NAMES = {
    "tx": (*_TX_JITTER, "Tx_Sj_Frequency"),
    "rx": (*RX_JITTER_NAMES, *_GAUSSIAN_NOISE, _UNIFORM_NOISE, SENSITIVITY),
}
# Noise is smoothed by a Gaussian of this many UI rms. Samples one UI apart are then correlated by
# only 0.2 %, while an edge still crosses its threshold once.
_NOISE_SMOOTHING_UI, _SMOOTHING_SIGMAS = 0.2, 4
# Sinusoidal jitter may span many UI, but not this many; any other term stays below one.
_MAX_SINE_UI = 1e3


class JitterTerm(NamedTuple):
    """One part of a budget. `size` is in seconds: the rms of a Gaussian, or else the peak.

    A sine with no `frequency` has a random phase at each edge. A table has `times` in seconds and
    their `probabilities`.
    """

    parameter: str
    shape: Shape
    size: float
    frequency: float = 0.0
    times: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()


@dataclass(frozen=True)
class Budgets:
    """All that one model declares. `clock_jitter` holds only where the model gives no clock times.

    The noise (rms), the uniform noise (peak) and the sensitivity are in volts.
    """

    jitter: tuple[JitterTerm, ...] = ()
    clock_jitter: tuple[JitterTerm, ...] = ()
    noise: float = 0.0
    uniform_noise: float = 0.0
    sensitivity: float = 0.0


def declared_budgets(model: AmiModel, side: str) -> list[str]:
    """Return the names of the budgets that the model declares for this side."""
    names = [name for name in BUDGET_NAMES[side] if model.reserved(name)]
    return [name for name in names if name != "Tx_Sj" or "Tx_Sj_Frequency" in names]


def warn_of_unreturned(
    model: AmiModel, names: Sequence[str], outputs: Iterable[str], result: str
) -> None:
    """Warn of each budget in `names` that `result` lacks: its Usage is Out, but it is no output."""
    returned = {key.partition("[")[0] for key in outputs}
    for parameter in filter(None, map(model.reserved, names)):
        if parameter.usage == "Out" and parameter.name not in returned:
            warn(
                "ami.reserved_not_applied",
                f"{model.file}: {parameter.name} has Usage Out, but AMI_Init did not return it, so "
                f"{result} lacks it. To use the file's value, change its Usage to Info",
                parameter=parameter.name,
            )


def read_budgets(
    model: AmiModel,
    side: str,
    values: Mapping[str, Any],
    outputs: Mapping[str, float],
    bit_time: float,
) -> Budgets:
    """Return the budgets, from the file's `values` or, for Usage Out, the model's `outputs`."""
    reader = _BudgetReader(model, values, outputs, bit_time)
    if side == "tx":
        return Budgets(reader.jitter(_TX_JITTER))
    return Budgets(
        reader.jitter(_RX_JITTER),
        reader.jitter(_CLOCK_JITTER),
        # Two names for one parameter.
        max(abs(reader.number(name)) for name in _GAUSSIAN_NOISE),
        abs(reader.number(_UNIFORM_NOISE)),
        abs(reader.number(SENSITIVITY)),
    )


class _BudgetReader(NamedTuple):
    model: AmiModel
    values: Mapping[str, Any]
    outputs: Mapping[str, float]
    bit_time: float

    def numbers(self, parameter: AmiParameter) -> np.ndarray:
        """Return a parameter's numbers in one row. The file's value for Usage Out is unused."""
        name = parameter.name
        if parameter.usage in ("Out", "InOut"):
            returned = [v for key, v in self.outputs.items() if key.partition("[")[0] == name]
            if returned or parameter.usage == "Out":
                return np.array(returned)
        if (value := self.values[name]) is None:
            return np.empty(0)
        try:
            return np.array(value, dtype=float).ravel()
        except ValueError:
            raise self._error(f"{name} is {value!r}, which is not a number") from None

    def _error(self, cause: str) -> Exception:
        cause = f"{cause}; correct the file, or give budgets=False"
        return file_error(self.model.file, cause, code="ami.parameter_value")

    def number(self, name: str) -> float:
        parameter = self.model.reserved(name)
        return float(self.numbers(parameter)[:1].sum()) if parameter else 0.0

    def jitter(self, shapes: Mapping[str, Shape | None]) -> tuple[JitterTerm, ...]:
        terms = [term for name, shape in shapes.items() for term in self._terms(name, shape)]
        for term in terms:
            limit = _MAX_SINE_UI if term.shape == "sine" else 1
            if not abs(term.size) < limit * self.bit_time:
                size = term.size / self.bit_time
                raise self._error(f"{term.parameter} is {size:.3g} UI; Type Float means seconds")
        return tuple(term for term in terms if term.size)

    def _terms(self, name: str, shape: Shape | None) -> Iterator[JitterTerm]:
        parameter = self.model.reserved(name)
        if parameter is None or not (numbers := self.numbers(parameter)).size:
            return
        unit = seconds_per_unit(parameter, self.bit_time)
        if shape is None:
            yield from self._distribution(parameter, numbers, unit)
        elif name != "Tx_Sj":
            yield JitterTerm(name, shape, unit * numbers[0])
        elif frequency := self.number("Tx_Sj_Frequency"):  # without it, Tx_Sj is ignored (p. 239)
            yield JitterTerm(name, shape, unit * numbers[0], frequency)

    def _distribution(
        self, parameter: AmiParameter, numbers: np.ndarray, unit: float
    ) -> list[JitterTerm]:
        name, form, times = parameter.name, parameter.format, unit * numbers
        if form == "Table" and numbers.size % 3 == 0 and numbers[2::3].min() >= 0:
            return _table_terms(name, times[1::3], numbers[2::3])
        gaussian = JitterTerm(name, "gaussian", times[-1])
        if form == "Gaussian" and times.size == 2:
            return [JitterTerm(name, "constant", times[0]), gaussian]
        if form == "Dual-Dirac" and times.size == 3:
            return [*_table_terms(name, times[:2], np.ones(2)), gaussian]
        if form == "DjRj" and times.size == 3:
            uniform = JitterTerm(name, "uniform", np.ptp(times[:2]) / 2)
            return [JitterTerm(name, "constant", times[:2].mean()), uniform, gaussian]
        raise self._error(
            f"{name} must be Gaussian, Dual-Dirac, DjRj, or a Table of row, time and probability"
        )


def _table_terms(name: str, times: np.ndarray, weights: np.ndarray) -> list[JitterTerm]:
    """Return a discrete distribution as its mean, and a table about that mean."""
    if not weights.any():
        return []
    weights = weights / weights.sum()
    mean = float(times @ weights)
    times = times - mean
    table = JitterTerm(name, "table", np.abs(times).max(), 0.0, tuple(times), tuple(weights))
    return [JitterTerm(name, "constant", mean), table]


def seconds_per_unit(parameter: AmiParameter, bit_time: float) -> float:
    """Return what turns a time of this parameter into seconds: the Type UI is in UI (p. 216)."""
    return bit_time if "UI" in parameter.type.split() else 1.0


def draw_jitter(
    terms: Sequence[JitterTerm], count: int, bit_time: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield the shift of each of `count` clock ticks, in seconds, a part at a time."""
    # A stream for each term, so that a longer record begins with the same shifts.
    streams = rng.spawn(len(terms))
    for first in range(0, count, long_rows.PIECE_LENGTH):
        n = np.arange(first, min(first + long_rows.PIECE_LENGTH, count))
        total = np.zeros(n.size)
        for term, stream in zip(terms, streams, strict=True):
            total += _draw_term(term, stream, n, bit_time)
        yield total


def _draw_term(
    term: JitterTerm, stream: np.random.Generator, n: np.ndarray, bit_time: float
) -> np.ndarray | float:
    """Return one term's shifts of the ticks with the numbers `n`."""
    if term.shape == "table":
        return stream.choice(term.times, n.size, p=term.probabilities)
    if term.shape == "gaussian":
        return term.size * stream.standard_normal(n.size)
    if term.shape == "uniform":
        return term.size * stream.uniform(-1, 1, n.size)
    if term.shape == "sine" and term.frequency:
        return term.size * np.sin(2 * np.pi * term.frequency * bit_time * n)
    if term.shape == "sine":
        return term.size * np.sin(np.pi * stream.uniform(-0.5, 0.5, n.size))
    return term.size * (1 - 2 * (n % 2) if term.shape == "alternating" else 1)


def noise_source(
    budgets: Budgets, samples_per_symbol: int, rng: np.random.Generator
) -> Callable[[int], np.ndarray]:
    """Return what draws the next samples of noise, with the declared distribution at any time."""
    from scipy import signal, special

    sigma = _NOISE_SMOOTHING_UI * samples_per_symbol
    reach = math.ceil(_SMOOTHING_SIGMAS * sigma)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    kernel /= np.linalg.norm(kernel)
    gaussian, uniform = rng.spawn(2)
    earlier = {stream: stream.standard_normal(2 * reach) for stream in (gaussian, uniform)}

    def unit_gaussian(stream: np.random.Generator, size: int) -> np.ndarray:
        white = np.concatenate([earlier[stream], stream.standard_normal(size)])
        earlier[stream] = white[size:].copy()
        return signal.oaconvolve(white, kernel, "valid")

    def draw(size: int) -> np.ndarray:
        noise = budgets.noise * unit_gaussian(gaussian, size) if budgets.noise else np.zeros(size)
        if budgets.uniform_noise:  # a Gaussian's own CDF makes it uniform
            noise += budgets.uniform_noise * (2 * special.ndtr(unit_gaussian(uniform, size)) - 1)
        return noise

    return draw
