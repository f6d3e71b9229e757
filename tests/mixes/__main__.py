"""`python -m tests.mixes COUNT [FIRST_SEED]` prints the shares of the verdicts."""

import sys
from collections import Counter

from tests.mixes.draw import draw
from tests.mixes.judge import RIGHT, VERDICTS, WARNED, checks, verdict


def main(count, first=0, checks_of=lambda seed: checks(draw(seed))):
    mixes, figures, by_interval = Counter(), Counter(), Counter()
    for seed in range(first, first + count):
        found = checks_of(seed)
        mixes[verdict(found)] += 1
        for check in found:
            figures[check.name, check.verdict] += 1
            if check.verdict != RIGHT:
                print(f"seed {seed}: {check}", flush=True)
            if check.verdict == WARNED and check.interval and not check.is_warned:
                by_interval[check.name] += 1
    for name in sorted({name for name, _ in figures}):
        counts = ", ".join(f"{figures[name, kind]} {kind}" for kind in VERDICTS)
        print(f"{name}: {counts}; {by_interval[name]} warned only by the interval")
    for kind in VERDICTS:
        print(f"{kind}: {mixes[kind]} of {count} ({mixes[kind] / count:.1%})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
