"""One sweep point through the receiver: train on a head of its record, then run over all of it."""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from sdla_xr.cdr.lock_detect import NoLockError
from sdla_xr.core.parallel import map_in_threads
from sdla_xr.receiver import heads
from sdla_xr.receiver.bursts import find_bursts
from sdla_xr.receiver.chain import ReceiverChain
from sdla_xr.receiver.ctle_search import choose_ctle
from sdla_xr.receiver.outputs import RecordOutputs
from sdla_xr.receiver.record import ReceiverInput, RecordSource
from sdla_xr.receiver.stream import RecordStream, StreamResult, TrainedHead

# Idles are first sought in this many symbols, to bound the time. Later ones show as errors.
BURST_SEARCH_SYMBOLS = 2**13
# Of the way to a threshold. An idle that is not at a level comes at least this near to one.
MIN_IDLE_ERROR = 0.5


class ReceivedPoint(NamedTuple):
    """The training, the outputs for each sample and symbol, and the rest."""

    head: TrainedHead
    outputs: RecordOutputs
    result: StreamResult


def receive_point(chain: ReceiverChain, source: RecordSource) -> ReceivedPoint:
    """Receive one record, as bursts if it has idles. Raises `NoLockError`."""
    settings, found = chain.settings, heads.Heads(source, chain.settings, chain.kept.start)
    outputs = RecordOutputs(chain.kept, chain.dtype, spills=source.is_lazy)
    if settings.expects_bursts:
        return _receive_bursts(chain, source, outputs) or _receive_all(
            chain, source, found, outputs
        )
    start = found.parts[0].start
    with suppress(NoLockError):
        first = source.part(start, start + int(BURST_SEARCH_SYMBOLS * found.ui), noisy=False)
        if find_bursts(first, settings) and (point := _receive_bursts(chain, source, outputs)):
            return point

    def as_bursts() -> ReceivedPoint | None:
        with suppress(NoLockError):
            if source.axis.size <= heads.MAX_WHOLE_SAMPLES:
                fresh = RecordOutputs(chain.kept, chain.dtype, spills=source.is_lazy)
                return _receive_bursts(chain, source, fresh)
        return None

    try:
        point = _receive_all(chain, source, found, outputs)
    except NoLockError:
        if bursts := as_bursts():
            return bursts
        raise
    return (as_bursts() if point.result.lock.worst_error > MIN_IDLE_ERROR else None) or point


def _receive_all(
    chain: ReceiverChain, source: RecordSource, found: heads.Heads, outputs: RecordOutputs
) -> ReceivedPoint:
    """Receive continuous data, trained on the first head that serves."""

    def train(part: slice) -> TrainedHead:
        return _train(chain, source.part(part.start, part.stop), part, found.signal)

    *earlier, last = found.parts
    for part in earlier:
        is_received = False
        try:
            # Training uses one core, so the other prepares the memory meanwhile.
            tasks: list[Callable[[], Any]] = [partial(train, part), outputs.touch_memory]
            head = map_in_threads(operator.call, tasks)[0]
            if head.received.trained.training.is_varied:
                is_received = True
                return _run(chain, source, head, outputs)
        except NoLockError:
            # A longer head would not mend what goes wrong beyond it.
            if is_received and last != slice(0, source.axis.size):
                raise
    return _run(chain, source, train(last), outputs)


def _receive_bursts(
    chain: ReceiverChain, source: RecordSource, outputs: RecordOutputs
) -> ReceivedPoint | None:
    """Receive the whole record as bursts, if it has any: as it is, or else behind the CTLE."""
    if chain.settings.needs_continuous_data or chain.settings.bursts.find is False:
        return None
    whole = slice(0, source.axis.size)
    record = source.part(0, whole.stop, noisy=False)
    bursts = find_bursts(record, chain.settings)
    if not bursts and chain.ctle:
        bursts = find_bursts(chain.apply_ctle(record, chain.ctle.fixed_gains), chain.settings)
    if not bursts:
        return None
    record = source.part(0, whole.stop) if source.noise else record
    return _run(chain, source, _train(chain, record._replace(bursts=bursts), whole, whole), outputs)


def _train(chain: ReceiverChain, record: ReceiverInput, part: slice, signal: slice) -> TrainedHead:
    """Choose the CTLE for the `record` that holds the samples `part`, and receive it."""
    gains, received = chain.ctle.fixed_gains if chain.ctle else None, None
    if chain.ctle and chain.ctle.needs_search:
        gains, _, received, tried = choose_ctle(chain, chain.ctle, record)
        is_whole = part == slice(0, chain.axis.size)
        if received and tried.start == 0 and (tried.stop == record.x.size or not is_whole):
            return TrainedHead(gains, received, slice(part.start, part.start + tried.stop), signal)
    return TrainedHead(gains, chain.receive(chain.apply_ctle(record, gains)), part, signal)


def _run(
    chain: ReceiverChain, source: RecordSource, head: TrainedHead, outputs: RecordOutputs
) -> ReceivedPoint:
    clock, is_whole = head.received.trained.clock, head.part == slice(0, source.axis.size)
    outputs.begin(clock.centres.size if is_whole else source.axis.size / clock.ui)
    return ReceivedPoint(head, outputs, RecordStream(chain, source, head, outputs).run())
