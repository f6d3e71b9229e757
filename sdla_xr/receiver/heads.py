"""The parts of a record on which the receiver is trained, and the segments in which it is run.

They follow from the record's length and the settings alone, never from its chunks.
"""

import numpy as np

from sdla_xr.cdr.lock_detect import MAX_RUN
from sdla_xr.cdr.pll import settling_symbols
from sdla_xr.cdr.settings import ClockSettings
from sdla_xr.core.time_axis import LONGEST_STORED_AXIS
from sdla_xr.receiver.record import RecordSource
from sdla_xr.receiver.settings import ReceiverSettings

# A record of up to this many symbols is its own head. Training on less would save little time.
WHOLE_SYMBOLS = 2**17
# The head of a longer one has this many, which hold all the symbols that a CTLE is chosen on.
HEAD_SYMBOLS = 2**15
# With no rate stated, this many samples a symbol are assumed for those lengths.
ASSUMED_UI = 16
# If that head gives no lock, or holds only a preamble, a record of up to this many samples is taken
# whole. A longer one gets a head of this many samples or symbols, whichever is less.
MAX_WHOLE_SAMPLES = LONGEST_STORED_AXIS
MAX_HEAD_SAMPLES, MAX_HEAD_SYMBOLS = 2**22, 2**19
# A head begins this many samples before a late signal, beside those that the filters need.
HEAD_LEAD = 256
# A segment has this many symbols or samples, whichever is less. Its own cost then hardly counts.
SEGMENT_SYMBOLS, SEGMENT_SAMPLES = 2**18, 2**23
# A PLL begins this many of its settling times before its segment: 8 time constants. It is then
# matched with the clock before it over this many symbols.
OVERLAP_SETTLING_TIMES, JOINED_SYMBOLS = 2, 512
# In symbols: the longest run, in which a clock has no edge to begin or end at, and a little more.
EDGE_MARGIN = MAX_RUN + 32
# A head or a segment is at least this many times as long as the overlap.
MIN_OVERLAPS = 4


def overlap_symbols(settings: ClockSettings, symbol_rate: float) -> int:
    """Return the number of symbols by which a clock from the edges begins before its segment."""
    loop = ClockSettings() if settings.method == "constant" else settings
    return (
        OVERLAP_SETTLING_TIMES * settling_symbols(loop, symbol_rate) + JOINED_SYMBOLS + EDGE_MARGIN
    )


def segment_samples(settings: ClockSettings, ui: float, step: float) -> int:
    """Return the length of a segment, for a unit interval of `ui` samples."""
    shortest = MIN_OVERLAPS * overlap_symbols(settings, 1 / (ui * step)) * ui
    return int(max(min(SEGMENT_SYMBOLS * ui, SEGMENT_SAMPLES), shortest))


class Heads:
    """The `parts` to train on, in the order in which to try them, and where the `signal` lies.

    `lead` is the number of samples that the filters need before the first symbol.
    """

    def __init__(self, source: RecordSource, settings: ReceiverSettings, lead: int = 0) -> None:
        size, step, rate = source.axis.size, source.axis.step, source.rate.item()
        self.ui = ui = 1 / (rate * step) if rate > 0 else ASSUMED_UI
        self.signal = whole = slice(0, size)
        self.parts = [whole]
        if size <= min(WHOLE_SYMBOLS * ui, MAX_WHOLE_SAMPLES) or source.has_instants:
            return
        overlap = overlap_symbols(settings.clock, rate) if rate > 0 else 0
        length = int(max(HEAD_SYMBOLS, MIN_OVERLAPS * overlap) * ui) + 2 * lead
        if 2 * length > size:
            return
        self.signal = signal = source.find_signal()
        start = int(np.clip(signal.start - lead - HEAD_LEAD, 0, size - length))
        longer = max(int(min(MAX_HEAD_SAMPLES, MAX_HEAD_SYMBOLS * ui)), 2 * length)
        second = whole if size <= MAX_WHOLE_SAMPLES else slice(start, min(start + longer, size))
        self.parts = [slice(start, start + length), second]
