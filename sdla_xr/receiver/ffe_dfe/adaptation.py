"""Setting up LMS for one record: its starting taps, step sizes, bounds and inner levels."""

import numpy as np

from sdla_xr.dsp.interpolation import interpolate
from sdla_xr.dsp.slicer import ideal_levels, ideal_power
from sdla_xr.receiver.ffe_dfe.lms import LMS_BLOCK, UNKNOWN_SYMBOL, LmsProblem
from sdla_xr.receiver.ffe_dfe.lms_kernel import run_lms
from sdla_xr.receiver.mmse import MmseSolution
from sdla_xr.receiver.settings import DfeSettings, FfeSettings, ReceiverSettings
from sdla_xr.receiver.training import TrainingSequence

# The LMS step of the slicer's level and offset: they follow changes over about 1,000 symbols.
SLICER_STEP = 1e-3
# The level may fall to this fraction of its start. Errors are divided by it, so it must stay
# positive where the signal stops.
MIN_LEVEL_FRACTION = 1 / 20
# The input power only scales the FFE's step size, so a few percent is accurate enough.
POWER_SYMBOLS = 1024
# Inner levels are measured only if a trial run gets most symbols right (empirical), and each level
# has enough of them for its mean to have under a fifth of their noise.
MIN_CORRECT_SHARE = 0.9
MIN_SYMBOLS_PER_LEVEL = 32
# A symbol number that no record reaches.
NEVER = 2**62


def redecide_training(
    x: np.ndarray,
    mean: float,
    centres: np.ndarray,
    ui: float,
    solution: MmseSolution,
    training: TrainingSequence,
    settings: ReceiverSettings,
) -> TrainingSequence | None:
    """Return the training block as the `solution` decides it, if that beats the blind decisions."""
    block = training._replace(first=0)
    centres = centres[training.first :][: training.block_size]
    problem = set_up_lms(x, mean, centres, ui, solution, block, settings)
    result = run_lms(problem._replace(start=_parameters(solution), freeze=0))
    if np.mean(result.error**2) * (settings.levels - 1) ** 2 >= training.blind_mse:
        return None
    amplitudes = ideal_levels(settings.levels)[result.symbols]
    filling = settings.dfe_or_bypass.count
    amplitudes[:filling] = training.amplitudes[:filling]
    return training._replace(amplitudes=amplitudes, block_size=amplitudes.size)


def set_up_lms(
    x: np.ndarray,
    mean: float,
    centres: np.ndarray,
    ui: float,
    solution: MmseSolution,
    training: TrainingSequence,
    settings: ReceiverSettings,
) -> LmsProblem:
    """Return the LMS problem that starts from the MMSE `solution`, or from the user's taps."""
    ffe, dfe = settings.ffe_or_bypass, settings.dfe_or_bypass
    amplitudes = ideal_levels(settings.levels)
    sent = training.symbols(settings.levels)[: centres.size]
    inputs = interpolate(x, centres[training.first :][:POWER_SYMBOLS]) - mean
    problem = LmsProblem(
        x,
        mean,
        centres,
        ffe_delays=ffe.delays_from(solution.main) * ui,
        amplitudes=amplitudes,
        start=_parameters(solution),
        steps=_step_sizes(ffe, dfe, float(np.mean(inputs**2))),
        bounds=_bounds(ffe, dfe, solution.level),
        # Blind decisions are no better than the slicer's own, so only a pattern trains LMS.
        training=sent if settings.pattern is not None else sent[:0],
        freeze=NEVER if settings.freeze is None else settings.freeze,
        target=solution.level,
        idle=training.idle,
    )
    if settings.levels > 2:
        block = slice(training.first, min(training.first + training.block_size, sent.size))
        trial = problem._replace(
            centres=centres[block], training=sent[block], freeze=0, idle=training.idle[block]
        )
        amplitudes, solution = _measure_levels(trial, solution)
    if ffe.taps and ffe.adapts:
        solution = solution._replace(ffe=np.array(ffe.taps), offset=0.0)
    if dfe.volts and dfe.adapts:
        solution = solution._replace(dfe=np.array(dfe.volts))
    # The MMSE output lies below its target by the error's share of the power.
    target = solution.level * (1 + min(solution.mse / ideal_power(settings.levels), 1))
    start, bounds = _parameters(solution), _bounds(ffe, dfe, solution.level)
    return problem._replace(amplitudes=amplitudes, start=start, bounds=bounds, target=target)


def _parameters(solution: MmseSolution) -> np.ndarray:
    return np.concatenate([solution.ffe, solution.dfe, [solution.level, solution.offset]])


def _bounds(ffe: FfeSettings, dfe: DfeSettings, level: float) -> np.ndarray:
    level_bounds, offset_bounds = [MIN_LEVEL_FRACTION * level, np.inf], [-np.inf, np.inf]
    return np.vstack([ffe.bounds, dfe.bounds, level_bounds, offset_bounds])


def stable_step(stage: FfeSettings | DfeSettings) -> float:
    """Return the stage's LMS step, or the largest stable one if that is smaller.

    A block's update overshoots if step * LMS_BLOCK * (largest eigenvalue of the inputs' covariance)
    exceeds 1. That eigenvalue is at most the number of taps times their input power.
    """
    return min(stage.step, 1 / (LMS_BLOCK * max(stage.count, 1)))


def _step_sizes(ffe: FfeSettings, dfe: DfeSettings, input_power: float) -> np.ndarray:
    """Return the LMS step size of each parameter."""
    ffe_step = stable_step(ffe) / input_power if ffe.adapts else 0.0
    dfe_step = stable_step(dfe) if dfe.adapts else 0.0
    return np.repeat([ffe_step, dfe_step, SLICER_STEP], [ffe.count, dfe.count, 2])


def _measure_levels(trial: LmsProblem, solution: MmseSolution) -> tuple[np.ndarray, MmseSolution]:
    """Return the amplitudes that a `trial` run shows, and `solution` with the slicer to match.

    A transmitter's inner levels are seldom evenly spaced.
    """
    result = run_lms(trial)
    correct = result.symbols == trial.training
    sent, share = trial.training[correct], correct[trial.training != UNKNOWN_SYMBOL].mean()
    counts = np.bincount(sent, minlength=trial.amplitudes.size)
    if not (share > MIN_CORRECT_SHARE and counts.min() >= MIN_SYMBOLS_PER_LEVEL):
        return trial.amplitudes, solution
    means = trial.amplitudes + np.bincount(sent, result.error[correct], counts.size) / counts
    middle, scale = (means[0] + means[-1]) / 2, (means[-1] - means[0]) / 2
    level, offset = solution.level * scale, solution.offset + solution.level * middle
    return (means - middle) / scale, solution._replace(level=level, offset=offset)
