"""Reading the `clock_times` that AMI_GetWave returns.

They should count from the start of the first call, rise strictly, and end with -1 in each call
(p. 208). Real models break each of these rules.
"""

import numpy as np

# Midway between the -1 that ends a list and the lowest real clock time, 0.
_END_MARK_LIMIT = -0.5


def read_clock_times(
    rows: np.ndarray, block_starts: np.ndarray, block_samples: int, sample_interval: float
) -> tuple[np.ndarray, bool]:
    """Join the clock times of several blocks, in seconds from the start of the record.

    `rows` has a row for each block, and `block_starts` are in samples. Also return whether the
    model counted any block's times from the start of that block.
    """
    # The rows have room for twice the usual count, so the first half nearly always holds the end.
    for width in (rows.shape[1] // 2 + 2, rows.shape[1]):
        times = rows[:, :width]
        # A list ends at -1, or where it stops rising: some models only fill the array with zeros.
        valid = np.empty(times.shape, bool)
        np.greater(times[:, 1:], times[:, :-1], out=valid[:, 1:])
        # So a lone zero is a clock time only in the first block.
        valid[:, 0] = (times[:, 0] != 0) | valid[:, 1] | (block_starts == 0)
        valid[:, 0] &= times[:, 0] > _END_MARK_LIMIT
        counts = valid.argmin(axis=1)
        if not (is_full := valid[:, 0] & (counts == 0)).any():
            break
    counts[is_full] = width
    # A later block's first time cannot lie in the first half of the first block.
    restarts = (
        (counts > 0) & (block_starts > 0) & (rows[:, 0] < 0.5 * block_samples * sample_interval)
    )
    parts = [
        row[:count] + start * sample_interval if restart else row[:count]
        for row, count, start, restart in zip(
            rows, counts.tolist(), block_starts.tolist(), restarts.tolist(), strict=True
        )
    ]
    return np.concatenate(parts), bool(restarts.any())
