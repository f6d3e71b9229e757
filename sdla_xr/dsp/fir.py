"""Many FIR filters over the same long records, by overlap-save."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.parallel import map_in_threads

# These set the speed only. A longer FFT wastes less on the overlap, but fits the cache less well,
# so a long filter gets fewer times its own length.
_MIN_FFT_SIZE = 1024
_LONG_FILTER_TAPS = 8192
_FFT_LENGTHS_SHORT_FILTER, _FFT_LENGTHS_LONG_FILTER = 6, 3
# A batch has enough blocks for the FFT to use SIMD across them, and few enough for the cache.
_BATCH_SAMPLES = 2**17
_MIN_BLOCKS_PER_BATCH = 4


def _fft_size(taps: int, samples: int) -> int:
    lengths = _FFT_LENGTHS_SHORT_FILTER if taps < _LONG_FILTER_TAPS else _FFT_LENGTHS_LONG_FILTER
    size = 2 ** math.ceil(math.log2(max(_MIN_FFT_SIZE, taps * lengths)))
    return min(size, fft.next_fast_len(samples, real=True))


def convolve(
    x: np.ndarray, taps: np.ndarray, mix: np.ndarray | None = None, threads: int = 1
) -> np.ndarray:
    """Filter x(record, channel, time) by taps(output, channel, lag), summing over channels.

    Returns (record, output, time), for the instants at which every tap lies on the record.
    `mix(mode, leg)` then turns each run of `leg` outputs into `mode` outputs. Its first rows must
    be the identity.
    """
    records, _, samples = x.shape
    length = taps.shape[-1]
    dtype = np.result_type(x.dtype, np.float32)
    size = _fft_size(length, samples)
    hop, valid = size - length + 1, samples - length + 1
    spectra = fft.rfft(taps, size).astype(np.result_type(dtype, np.complex64))
    weights = np.eye(1, dtype=dtype) if mix is None else mix.astype(dtype)
    modes, legs = weights.shape
    out = np.empty((records, len(taps) // legs, modes, valid), dtype)
    blocks_per_batch = max(_BATCH_SAMPLES // size, _MIN_BLOCKS_PER_BATCH)
    span = blocks_per_batch * hop
    records_per_batch = max(1, blocks_per_batch // math.ceil(valid / hop))

    def filter_batch(batch: tuple[int, int]) -> None:
        record, first = batch
        rows = slice(record, record + records_per_batch)
        target = out[rows, :, :, first : first + span]
        part = x[rows, :, first : first + span + length - 1]
        _overlap_save(part, spectra, size, hop, weights, target)

    batches = [(r, t) for r in range(0, records, records_per_batch) for t in range(0, valid, span)]
    map_in_threads(filter_batch, batches, threads)
    return out.reshape(records, -1, valid)


def _overlap_save(
    x: np.ndarray, spectra: np.ndarray, size: int, hop: int, mix: np.ndarray, out: np.ndarray
) -> None:
    """Fill out(record, group, mode, time). Each block of `x` has one FFT for all filters."""
    modes, legs = mix.shape
    count = out.shape[-1]
    if padding := -count % hop:
        x = np.pad(x, [(0, 0), (0, 0), (0, padding)])
    blocks = fft.rfft(sliding_window_view(x.astype(out.dtype, copy=False), size, -1)[:, :, ::hop])
    # The DC bin is the sum of a block, so it shows a bad sample without another pass.
    if not np.isfinite(blocks[..., 0]).all():
        raise SdlaError(
            "the waveform has samples that are NaN or infinite, which a filter would spread; "
            "cut them out or fill them in",
            code="waveform.not_finite",
        )
    total, term = np.empty_like(blocks[:, 0]), np.empty_like(blocks[:, 0])
    for output, spectrum in enumerate(spectra):
        np.multiply(blocks[:, 0], spectrum[0], out=total)
        for channel in range(1, x.shape[1]):
            total += np.multiply(blocks[:, channel], spectrum[channel], out=term)
        y = fft.irfft(total, size, overwrite_x=True)[..., size - hop :]
        group, leg = divmod(output, legs)
        target = out[:, group]
        if padding:
            target[:, leg] = y.reshape(len(y), -1)[:, :count]
        else:
            target[:, leg].reshape(y.shape)[...] = y
        if leg == legs - 1:
            for mode in range(legs, modes):
                np.einsum("l,rlt->rt", mix[mode], target[:, :legs], out=target[:, mode])
