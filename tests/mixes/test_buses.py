"""A quick share of the random buses. `python -m tests.mixes.judge_bus 200` runs more."""

import pytest

from tests.mixes.bus import draw_bus
from tests.mixes.judge import RIGHT, WARNED
from tests.mixes.judge_bus import bus_checks

# Buses that once gave a wrong figure with no warning.
MENDED = {
    "a read whose only edge follows its last tick": 7,
    "the threshold of setup and hold, with idles at a level": 21,
    "the duty-cycle distortion of a slow strobe": 10,
    "the threshold of a strobe with echoes": 29,
    "the ISI of a strobe, which repeats in each burst": 1042,
    "an echo as late as a burst is long, with idles at a level": 2011,
    "the tail of a lossy line in such bursts": 19,
    "an echo that the bursts alone cannot tell from an offset": 35,
    "two edges of the strobe that leave the same jitter": 3067,
}


@pytest.mark.parametrize("seed", [*range(5), *MENDED.values()], ids=[*"01234", *MENDED])
def test_a_random_bus(seed):
    for check in bus_checks(draw_bus(seed)):
        assert check.verdict in (RIGHT, WARNED), str(check)
