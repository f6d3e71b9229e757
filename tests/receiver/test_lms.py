"""The unrolled FFE and DFE kernel, with its own slicer, equals the plain implementation."""

import numpy as np
import pytest

from sdla_xr.receiver.ffe_dfe.lms import UNKNOWN_SYMBOL, LmsProblem, run_lms_reference
from sdla_xr.receiver.ffe_dfe.lms_kernel import run_lms

NRZ, UNEVEN_PAM4 = np.array([-1.0, 1]), np.array([-1, -0.3, 0.4, 1])
PAM3 = np.array([-1, 0.1, 1])
COUNT = 333  # the last block is not full


def noisy_problem(amplitudes, ffe_count, dfe_count):
    """Return a problem with ISI and enough noise for wrong decisions, and the symbols sent."""
    rng = np.random.default_rng(dfe_count)
    sent = rng.integers(amplitudes.size, size=COUNT)
    x = np.convolve(np.repeat(amplitudes[sent], 4), 0.2 * 0.7 ** np.arange(20))[: 4 * COUNT]
    x += 0.1 + rng.normal(0, 0.15, x.size)
    start = np.r_[1, rng.normal(0, 0.03, ffe_count - 1 + dfe_count), 0.5, 0.01]
    problem = LmsProblem(
        x,
        mean=0.1,
        centres=4 * np.arange(COUNT) + 2.7,
        ffe_delays=2.0 * np.arange(ffe_count) + 0.3 * (ffe_count > 1),
        amplitudes=amplitudes,
        start=start,
        steps=np.full(start.size, 2e-3),
        bounds=np.tile([-np.inf, np.inf], (start.size, 1)),
        training=np.zeros(0, np.int8),
        freeze=COUNT,
        target=0.51,
    )
    return problem, sent


def run_both(problem):
    fast, plain = run_lms(problem), run_lms_reference(problem)
    for name, expected in plain._asdict().items():
        np.testing.assert_allclose(getattr(fast, name), expected, rtol=0, atol=1e-12, err_msg=name)
    return fast


@pytest.mark.parametrize("amplitudes", [NRZ, PAM3, UNEVEN_PAM4], ids=["NRZ", "PAM3", "PAM4"])
@pytest.mark.parametrize("dfe_count", [0, 1, 2, 3, 4, 5, 6, 7, 40])
def test_any_number_of_dfe_taps(amplitudes, dfe_count):
    problem, _ = noisy_problem(amplitudes, 1 + dfe_count % 3, dfe_count)
    assert np.all(run_both(problem).history[-1] != problem.start)


@pytest.mark.parametrize("amplitudes", [NRZ, UNEVEN_PAM4], ids=["NRZ", "PAM4"])
def test_training_symbols_replace_wrong_decisions(amplitudes):
    problem, sent = noisy_problem(amplitudes, 3, 2)
    training = np.where(np.arange(250) < 40, UNKNOWN_SYMBOL, sent[:250])
    trained = run_both(problem._replace(training=training))
    assert np.any(trained.symbols[40:250] != sent[40:250])
    assert not np.allclose(trained.history, run_lms(problem).history)


def test_idle_symbols_feed_the_dfe_and_do_not_adapt():
    problem, _ = noisy_problem(UNEVEN_PAM4, 3, 8)
    idle = np.where(np.arange(COUNT) % 160 >= 90, 0.2, np.nan)
    result = run_both(problem._replace(idle=idle))
    assert np.array_equal(result.history[3], result.history[5])
    assert result.feedback[150] == pytest.approx(0.2 * result.history[4, 3:-2].sum())


@pytest.mark.parametrize("dfe_count", [0, 2, 9])
def test_a_record_in_two_parts_equals_the_whole(dfe_count):
    problem, _ = noisy_problem(NRZ, 2, dfe_count)
    first = run_both(problem._replace(centres=problem.centres[:96]))
    rest = problem._replace(centres=problem.centres[96:], start=first.final, past=first.past)
    np.testing.assert_allclose(run_both(rest).samples, run_lms(problem).samples[96:], atol=1e-12)


def test_bounds_held_taps_and_freezing():
    problem, _ = noisy_problem(NRZ, 2, 3)
    problem.steps[0], problem.bounds[2] = 0, problem.start[2] + [-0.002, 0.002]
    history = run_both(problem._replace(freeze=200)).history
    assert np.all(history[:, 0] == 1)
    assert np.isin(problem.bounds[2], history[:, 2]).any()
    assert np.all(history[6:, :-2] == history[6, :-2])
    assert np.all(history[-1, -2:] != history[6, -2:])


def test_the_reference_converges_to_the_postcursors():
    amplitudes = NRZ[np.random.default_rng(0).integers(2, size=1500)]
    problem, _ = noisy_problem(NRZ, 1, 2)
    problem = problem._replace(
        x=np.convolve(amplitudes, [0.6, 0.25, -0.1]),
        mean=0.0,
        centres=np.arange(1500.0),
        steps=np.array([0, 0.01, 0.01, 0.01, 0.01]),
        freeze=1500,
    )
    final = run_lms_reference(problem).history[-1]
    np.testing.assert_allclose(final, [1, 0.25, -0.1, 0.6, 0], atol=1e-4)
