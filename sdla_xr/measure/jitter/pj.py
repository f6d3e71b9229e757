"""Periodic jitter (PJ): sinusoidal tones in the TIE.

Peaks of the spectrum give first guesses. Each tone is then fitted to the edges themselves by the
Gauss-Newton method, so neither the gaps between edges nor the spacing of the FFT's bins affects the
result. Amplitudes are in UI and frequencies in cycles per symbol; one bin is one cycle per record.

If the rate changes, both time bases of `phasors` are searched, and each tone takes the better one.
"""

from dataclasses import dataclass

import numpy as np

from sdla_xr.measure.jitter.phasors import TimeBase
from sdla_xr.measure.jitter.regression import variance
from sdla_xr.measure.jitter.spectrum import TieSpectrum

# The length of the result's `tone` dimension. Any further tones count as BUJ.
MAX_TONES = 24
# In UI. Smaller tones cannot be told from the errors of interpolating the crossings.
MIN_TONE_AMPLITUDE = 2e-5

# Searching. The gaps between edges give each strong tone images, which vanish when it is removed.
# So more peaks are examined than tones are kept.
MAX_PEAKS = 4 * MAX_TONES
# A peak is an image if the tone fitted there has less than this share of its height (empirical).
MIN_FITTED_SHARE = 0.6
# After this many images, or at peaks this much weaker than the strongest, the spectrum is out of
# date. The search then stops, and the next one starts from a new spectrum (both empirical).
MAX_IMAGES, MAX_PEAK_RATIO = 3, 8
# Tones leak into each other by about 1 / (pi * bins apart), which is 1 % at this distance.
LEAKAGE_BINS = 30
# A tone stays if its amplitude is this many times rms / sqrt(edges): 4.2 standard errors.
MIN_TONE_SIGNIFICANCE = 6

# Frequencies that the record cannot resolve, in bins.
# Nearer to a harmonic of the pattern, the pattern's means take up nearly 90 % of a tone's power.
MIN_BINS_FROM_HARMONIC = 0.2
# Less than a quarter of a cycle is little more than a straight line, which is fitted separately.
MIN_CYCLES = 0.25
# With less than about one cycle, the amplitude is an extrapolation; only the curvature is known.
MIN_CYCLES_FOR_AMPLITUDE = 0.9

# Fitting. A step of this share of the residual's rms changes its variance by under 0.1 %.
CONVERGED_STEP = 0.02
# Bounds the time spent on tones that keep trading amplitude with each other.
MAX_ITERATIONS = 12
# A step that raises the squared error is divided by `STEP_DIVISOR`, in up to so many tries.
MAX_STEP_TRIES, STEP_DIVISOR = 4, 3
# Directions of the normal equations that are this much weaker than the strongest are not moved.
SINGULAR_RATIO = 1e-7
# The residual's rms is estimated from about this many edges, which is good to 1 %.
RMS_EDGES = 4096


@dataclass
class PjTone:
    """Re(`amplitude` exp(2 pi j `frequency` n)), with symbol n counted from the record's middle.

    If the tone `is_steady_in_time`, n counts the steps of the clock's time base instead. One
    that `repeats_with_pattern` lies on a harmonic, as far as the record shows.
    """

    frequency: float
    amplitude: complex = 0j
    is_steady_in_time: bool = False
    repeats_with_pattern: bool = False


class PjModel:
    """The `tones` in the TIE of the edges that begin `edge_symbols`, which count from 0.

    A straight line is fitted with the tones, because a constant clock has removed one from any slow
    tone. With a `pattern_length`, so is the mean of each edge of the pattern, because those means
    take up part of any tone near a harmonic of the pattern. `clock_times` is a second time base.

    Methods that take a `residual`, the TIE less all that is fitted, update it in place.
    """

    def __init__(
        self,
        edge_symbols: np.ndarray,
        pattern_length: int,
        min_amplitude: float,
        clock_times: TimeBase | None = None,
    ) -> None:
        self.tones: list[PjTone] = []
        self._edge_symbols, self._pattern_length = edge_symbols, pattern_length
        self._min_amplitude = max(min_amplitude, MIN_TONE_AMPLITUDE)
        self.spectrum = TieSpectrum(edge_symbols)
        self._span = self.spectrum.span
        # Each by `is_steady_in_time`.
        self._time_bases = [TimeBase(edge_symbols), *filter(None, [clock_times])]
        self._spectra = [self.spectrum, *(TieSpectrum(t.steps) for t in self._time_bases[1:])]
        self._time = time = self.spectrum.time
        self._time_sums = time.size, time.sum(), np.einsum("i,i", time, time)
        self._line = np.zeros(2)
        if pattern_length:
            self._pattern_position = edge_symbols % pattern_length
            self._repeats = np.maximum(np.bincount(self._pattern_position), 1)

    def predict(self) -> np.ndarray:
        """Return all that is fitted at each edge: the tones and the straight line."""
        total = self.sum_tones(self.tones)
        if self._line.any():
            total += self._line[0] + self._line[1] * self._time
        return total

    def periodic_jitter(self, tones: list[PjTone]) -> np.ndarray:
        """Return `tones` at each edge: of one slower than the record, only the curvature."""
        slow = [t for t in tones if t.frequency * self._span < MIN_CYCLES_FOR_AMPLITUDE]
        pj = self.sum_tones([tone for tone in tones if tone not in slow])
        if slow:
            drift = self.sum_tones(slow)
            pj += drift - np.polyval(np.polyfit(self._time, drift, 1), self._time)
        return pj

    def fit(self, residual: np.ndarray, min_amplitude: float = 0.0) -> bool:
        """Improve the tones and search for more. Return whether there were any."""
        self.refit(residual, self.tones)
        has_new_tones = self.add_tones(residual, min_amplitude)
        self.drop_weak_tones(residual)
        return has_new_tones

    def without_pattern(self) -> "PjModel":
        """Return a model of the same edges that has no tones, and fits no means of a pattern."""
        return PjModel(self._edge_symbols, 0, self._min_amplitude, *self._time_bases[1:])

    def fit_tone(self, frequency: float, residual: np.ndarray) -> PjTone:
        """Move a tone of about this frequency out of `residual`, however weak it is."""
        self.tones.append(PjTone(frequency, 0j, self._fits_better_in_time(frequency, residual)))
        self.refit(residual, self.tones[-1:])
        return self.tones[-1]

    def add_tones(self, residual: np.ndarray, min_amplitude: float) -> bool:
        """Move the strongest new tones out of `residual`, and return whether there were any."""
        old_count, images = len(self.tones), 0
        if old_count == MAX_TONES:
            return False
        min_amplitude = max(min_amplitude, self._min_amplitude)
        found = (each.find_peaks(residual, min_amplitude, MAX_PEAKS) for each in self._spectra)
        peaks = sorted((peak for each in found for peak in each), key=lambda peak: -peak[1])
        for frequency, height in peaks:
            is_weak = len(self.tones) > old_count and height < peaks[0][1] / MAX_PEAK_RATIO
            if is_weak or len(self.tones) == MAX_TONES or images == MAX_IMAGES:
                break
            tone = PjTone(float(self._nearest_resolvable(frequency)))
            if self._tones_near(tone, bins=0.5):
                continue
            tone.is_steady_in_time = self._fits_better_in_time(tone.frequency, residual)
            # At half the symbol rate, the spectrum shows twice the true amplitude.
            expected = height if tone.frequency < 0.5 else height / 2
            if self._improve(tone, residual, MIN_FITTED_SHARE * expected):
                neighbours = self._tones_near(tone, LEAKAGE_BINS)
                self.tones.append(tone)
                self.refit(residual, [tone, *neighbours])
            else:
                images += 1
        return len(self.tones) > old_count

    def _fits_better_in_time(self, frequency: float, residual: np.ndarray) -> bool:
        if len(self._time_bases) == 1:
            return False
        steps = (self._solve_step(PjTone(frequency, 0j, each), residual) for each in (False, True))
        in_symbols, in_time = (gain for _, gain in steps)
        return in_time > in_symbols

    def refit(self, residual: np.ndarray, tones: list[PjTone]) -> None:
        """Improve these of the model's `tones` in turn, until none of them moves."""
        for _ in range(MAX_ITERATIONS):
            if not tones:
                break
            converged = CONVERGED_STEP * self._rms(residual)
            tones = [tone for tone in tones if self._improve(tone, residual) > converged]

    def drop_weak_tones(self, residual: np.ndarray) -> None:
        """Return to `residual` the tones that refitting has shrunk into the noise."""
        if not self.tones:
            return
        significant = MIN_TONE_SIGNIFICANCE * np.sqrt(variance(residual) / residual.size)
        limit = max(significant, self._min_amplitude / 2)
        for tone in [tone for tone in self.tones if abs(tone.amplitude) < limit]:
            self._add_tone(residual, tone)
            self.tones.remove(tone)

    def _improve(self, tone: PjTone, residual: np.ndarray, min_amplitude: float = 0.0) -> float:
        """Take one Gauss-Newton step, and return its size in UI; 0 if none was taken.

        No step is taken that would leave the tone below `min_amplitude`.
        """
        step, _ = self._solve_step(tone, residual)
        if abs(tone.amplitude + complex(step[0], step[1])) < min_amplitude:
            return 0.0
        if tone.amplitude:  # the linear model holds up to about one radian at the record's ends
            step /= max(abs(step[4] / tone.amplitude), 1)
        # Near a harmonic or below one cycle, the equations are nearly singular and may overshoot.
        for _ in range(MAX_STEP_TRIES):
            moved, trial = self._try_step(tone, step, residual)
            size = float(np.abs(step[[0, 1, 4]]).max())
            if np.einsum("i,i", trial, trial) < np.einsum("i,i", residual, residual):
                residual[:], tone.frequency, tone.amplitude = (
                    trial,
                    moved.frequency,
                    moved.amplitude,
                )
                self._line += step[2:4]
                return size
            if size < CONVERGED_STEP * self._rms(residual):
                break
            step /= STEP_DIVISOR
        return 0.0

    def _solve_step(self, tone: PjTone, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """Return five least-squares changes in UI, and by how much they lower the squared error.

        They are of the amplitude's real and imaginary parts, of the line's offset and slope, and of
        the frequency, given as the tone's movement at the end of the record.
        """
        gram, projections = self._normal_equations(tone, residual)
        basis = np.zeros((6, 5))
        basis[[0, 1, 4, 5], [0, 1, 2, 3]] = 1
        if amplitude := tone.amplitude:  # a change of frequency adds j t times the phasor
            basis[2:4, 4] = -amplitude.imag / abs(amplitude), amplitude.real / abs(amplitude)
        step = np.linalg.lstsq(basis.T @ gram @ basis, basis.T @ projections, SINGULAR_RATIO)[0]
        return step, float(step @ basis.T @ projections)

    def _try_step(
        self, tone: PjTone, step: np.ndarray, residual: np.ndarray
    ) -> tuple[PjTone, np.ndarray]:
        """Return the tone and the residual as they would be after `step`."""
        trial, frequency = residual - (step[2] + step[3] * self._time), tone.frequency
        if tone.amplitude:
            self._add_tone(trial, tone)
            frequency += step[4] / abs(tone.amplitude) / (np.pi * self._span)
        frequency = self._nearest_resolvable(frequency)
        amplitude = tone.amplitude + complex(step[0], step[1])
        self._add_tone(trial, PjTone(frequency, -amplitude, tone.is_steady_in_time))
        if self._pattern_length:
            # Refit the pattern's means if the tone leaks over 1 % of the residual's rms into them.
            reach = LEAKAGE_BINS * abs(amplitude) / self._rms(trial)
            if abs(self._bins_from_harmonic(frequency)) < reach:
                means = np.bincount(self._pattern_position, trial) / self._repeats
                trial -= means[self._pattern_position]
        return PjTone(frequency, amplitude), trial

    def _normal_equations(
        self, tone: PjTone, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal equations of the regressors cos, -sin, t cos, -t sin, 1 and t."""
        sums = self._time_bases[tone.is_steady_in_time].sums(tone.frequency, self._time, residual)
        z, zz, rz = np.conj(sums[:3]), np.conj(sums[3:6]), np.conj(sums[6:8])
        gram = np.empty((6, 6))
        for a, b in np.ndindex(2, 2):  # the powers of t in the row and in the column
            plain, single, double = self._time_sums[a + b], z[a + b], zz[a + b]
            rows, columns = slice(2 * a, 2 * a + 2), slice(2 * b, 2 * b + 2)
            block = [[plain + double.real, double.imag], [double.imag, plain - double.real]]
            gram[rows, columns] = np.array(block) / 2
            gram[rows, 4 + b] = gram[4 + b, rows] = single.real, single.imag
            gram[4 + a, 4 + b] = plain
        if self._pattern_length:
            gram = self._remove_pattern_means(gram, tone.frequency)
        return gram, np.r_[rz, sums[8]].view(float)

    def _remove_pattern_means(self, gram: np.ndarray, frequency: float) -> np.ndarray:
        """Return `gram` without the part of the tone that the pattern's means take up."""
        # Over the record, exp(j x t) has the mean j0(x), and t exp(j x t) has the mean j j1(x).
        x = np.pi * self._bins_from_harmonic(frequency)
        j0 = np.sinc(x / np.pi)
        j1 = (j0 - np.cos(x)) / x if x else 0.0
        overlap = np.array([[j0, 0, 0, -j1], [0, j0, j1, 0]])
        gram[:4, :4] -= self._edge_symbols.size / 2 * overlap.T @ overlap
        # That holds only for evenly spread edges, so keep the matrix positive.
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        return eigenvectors * np.abs(eigenvalues) @ eigenvectors.T

    def _bins_from_harmonic(self, frequency: float) -> float:
        """Return the signed distance from the pattern's nearest harmonic; far if that is DC."""
        harmonic = round(frequency * self._pattern_length)
        return (frequency - harmonic / self._pattern_length) * self._span if harmonic else 1e9

    def _nearest_resolvable(self, frequency: float) -> float:
        """Move `frequency` away from DC and the pattern's harmonics, or onto half the rate."""
        if (0.5 - frequency) * self._span < 0.5:
            return 0.5  # even-odd jitter
        frequency = max(frequency, MIN_CYCLES / self._span)
        distance = self._bins_from_harmonic(frequency)
        if abs(distance) < MIN_BINS_FROM_HARMONIC:
            frequency += (np.copysign(MIN_BINS_FROM_HARMONIC, distance) - distance) / self._span
        return frequency

    def _tones_near(self, tone: PjTone, bins: float) -> list[PjTone]:
        return [t for t in self.tones if abs(t.frequency - tone.frequency) * self._span < bins]

    def _rms(self, residual: np.ndarray) -> float:
        return max(float(residual[:: residual.size // RMS_EDGES + 1].std()), self._min_amplitude)

    def _add_tone(self, out: np.ndarray, tone: PjTone) -> None:
        self._time_bases[tone.is_steady_in_time].add_tone(out, tone.frequency, tone.amplitude)

    def tones_at(self, symbols: np.ndarray) -> np.ndarray:
        """Return the sum of the tones at the start of any `symbols`, also those without an edge."""
        total = np.zeros(symbols.size)
        for tone in self.tones:
            base = self._time_bases[tone.is_steady_in_time]
            steps = (base.ticks - base.ticks[-1] / 2) / base.ticks_per_step
            steps = symbols + np.interp(symbols, self._edge_symbols, steps - self._edge_symbols)
            total += (tone.amplitude * np.exp(2j * np.pi * tone.frequency * steps)).real
        return total

    def sum_tones(self, tones: list[PjTone]) -> np.ndarray:
        """Return the sum of these tones at each edge."""
        total = np.zeros(self._edge_symbols.size)
        for tone in tones:
            self._add_tone(total, tone)
        return total
