"""Each limit of the lock detector, from both sides, on slicer errors that are set by hand.

Errors are in units of the distance from a level to its threshold, and positive toward it.
"""

from contextlib import nullcontext

import numpy as np
import pytest

from sdla_xr.dsp.slicer import ideal_levels
from sdla_xr.receiver.ffe_dfe.lms import LmsResult
from sdla_xr.receiver.lock_detect import detect_lock
from sdla_xr.receiver.settings import ReceiverSettings
from sdla_xr.receiver.training import TrainingSequence
from tests.expect import raises

COUNT = 20_480
MIDDLE = COUNT // 2


def steady(mse):
    """Return errors of one size, toward the threshold and away from it in turn."""
    return np.resize([mse**0.5, -(mse**0.5)], COUNT)


def detect(error, *, levels=2, symbols=None, wrong=0, reliable=False, **settings):
    """Run the detector; `wrong` of the 2,000 training symbols differ from the decisions."""
    if symbols is None:
        symbols = np.random.default_rng(0).integers(levels, size=COUNT)
    signed = np.where(symbols < levels / 2, error, -error) / (levels - 1)
    sent = ideal_levels(levels)[symbols[:2000]]
    sent[500 : 500 + wrong] *= -1
    checked = ReceiverSettings(levels=levels, **settings)
    history = np.r_[1, np.zeros(checked.dfe_or_bypass.count), 1, 0][None]
    result = LmsResult(
        signed, symbols.astype(np.int8), signed, signed, history, history[0], np.empty(0)
    )
    training = TrainingSequence(0, sent, sent.size, reliable)
    return detect_lock(result, np.arange(COUNT) * 1e-9, training, checked, False)


def codes_of(lock):
    return [warning.code for warning in lock.warnings]


def expect_lock(locks, fact):
    return nullcontext() if locks else raises("cdr.no_lock", fact)


@pytest.mark.parametrize(("wrong", "locks"), [(36, True), (44, False)])
def test_lock_is_lost_above_two_errors_in_a_hundred(wrong, locks):
    with expect_lock(locks, "2%"):
        lock = detect(steady(0.01), wrong=wrong, reliable=True)
        assert lock.error_ratio == wrong / 2000
        assert codes_of(lock) == ["receiver.eye_barely_open", "receiver.error_ratio_mismatch"]


def test_unreliable_training_symbols_are_not_counted_as_errors():
    assert not detect(steady(0.01), wrong=200).warnings


@pytest.mark.parametrize(
    ("size", "count", "warns"), [(0.95, 6, False), (0.95, 15, True), (0.85, 100, False)]
)
def test_samples_near_a_threshold_warn_above_an_error_ratio_of_2e_4(size, count, warns):
    error = steady(0.01)
    error[1000 : 1000 + 100 * count : 100] = size
    assert ("receiver.eye_barely_open" in codes_of(detect(error))) == warns


def test_errors_away_from_every_threshold_do_no_harm():
    error = steady(0.01)
    error[1000:10_000:50] = -0.95
    assert not detect(error).warnings


@pytest.mark.parametrize(
    ("levels", "reliable", "good", "bad", "fact"),
    [
        (2, False, 0.23, 0.24, "levels should be 4"),
        (4, False, 0.21, 0.23, "levels should be 2"),
        (2, True, 0.42, 0.45, "eye is closed"),
    ],
)
def test_the_most_mse_that_counts_as_an_eye(levels, reliable, good, bad, fact):
    lock = detect(steady(good), levels=levels, reliable=reliable)
    assert lock.snr == pytest.approx({2: 1, 4: 5}[levels] / good, rel=0.01)
    with raises("cdr.no_lock", fact):
        detect(steady(bad), levels=levels, reliable=reliable)


@pytest.mark.parametrize(
    ("mse", "length", "good", "bad"),
    [
        (0.01, 32, 0.55, 0.65),
        (0.2, 32, 0.75, 0.85),
        (0.01, 256, 0.21, 0.27),
        (0.2, 256, 0.37, 0.45),
    ],
)
def test_a_dropout_is_found_above_the_records_own_error(mse, length, good, bad):
    error = steady(mse)
    for local_mse in (good, bad):
        error[MIDDLE : MIDDLE + length] = local_mse**0.5
        with expect_lock(local_mse == good, "10.24 us"):
            detect(error)


@pytest.mark.parametrize(
    ("mse", "kept", "dropped"), [(0.001, 0.5, 0.6), (0.025, 0.65, 0.75), (0.1, 0.85, 0.95)]
)
def test_the_ends_are_dropped_up_to_an_outlier(mse, kept, dropped):
    error = steady(mse)
    error[[20, -21]], error[[40, -41]] = dropped, kept
    assert detect(error).kept == slice(21, COUNT - 21)
    assert detect(error, dfe=3).kept == slice(24, COUNT - 21)


@pytest.mark.parametrize(("at", "first"), [(60, 61), (70, 0)])
def test_only_an_outlier_near_an_end_shortens_the_record(at, first):
    error = steady(0.001)
    error[at] = 0.8
    assert detect(error).kept.start == first


@pytest.mark.parametrize(("early_mse", "converged"), [(0.068, True), (0.075, False)])
def test_given_taps_have_converged_once_the_mse_is_near_its_final_value(early_mse, converged):
    error = np.where(np.arange(COUNT) < 3200, steady(early_mse), steady(0.04))
    settled = detect(error, dfe={"taps": [0.0], "adapt": True}).settled
    assert settled == pytest.approx(0 if converged else 3200, abs=32)
    assert detect(error, dfe=1).settled == 0


@pytest.mark.parametrize(("true_pam4", "warns"), [(0, True), (30, True), (60, False)])
def test_nrz_with_emphasis_is_told_from_pam4_by_its_transitions(true_pam4, warns):
    rng = np.random.default_rng(1)
    bits = rng.integers(2, size=COUNT + 1)
    symbols = 2 * bits[1:] + 1 - bits[:-1]
    others = [0, 0, 1, 0, 1, 0, 2, 2, 3, 3]  # mostly transitions that emphasis cannot make
    symbols[:true_pam4] = np.resize(others, true_pam4)
    lock = detect(steady(0.01), levels=4, symbols=symbols)
    assert codes_of(lock) == ["receiver.looks_like_nrz"] * warns
