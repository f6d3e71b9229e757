"""An Rx model behind a known stimulus: the convolutions of the reference flow (p. 198)."""

import numpy as np

from sdla_xr.ami.flows.configuration import AmiRunConfiguration
from sdla_xr.ami.flows.impulse_response import LEAD_SYMBOLS
from sdla_xr.ami.flows.init_call import InitResult, extract_filter
from sdla_xr.ami.flows.init_filter import InitFilter, deconvolve, filter_like, trim_ends
from sdla_xr.core.long_rows import Row, map_rows, pieces


class ChannelInput:
    """What the Tx sends, the channel's `response` to it in 1/s, and what is `added` behind that.

    Everything starts from rest at the first sample. `drive` is None if only the shape is wanted.
    """

    def __init__(
        self,
        config: AmiRunConfiguration,
        response: np.ndarray,
        drive: Row | None,
        added: Row | None,
    ) -> None:
        self._config, self._response, self._drive, self._added = config, response, drive, added
        self.filter = trim_ends(response * config.axis.step, config.first_lag)
        self._direct = np.empty(0) if drive is None else self.filter.apply_to_row(drive)

    def received(self) -> Row:
        """Return the waveform at the input of the Rx model."""
        return self._direct if self._added is None else map_rows(np.add, self._direct, self._added)

    def equalized(self, init: InitResult, received: Row | None) -> tuple[InitFilter, Row | None]:
        """Return the filter from the drive to the decision point, and the waveform there.

        The drive is convolved with AMI_Init's own response, so even a DFE in it is exact. Only the
        rest of `received`, such as crosstalk, needs the equalizer as a filter of its own.
        """
        config, samples = self._config, self._config.samples_per_symbol
        lead = LEAD_SYMBOLS * samples
        rows = np.pad(self._response, (lead, init.impulse_in.size - lead - self._response.size))
        response = filter_like(rows, init.impulse_in, init.impulse_out, samples)
        whole = trim_ends(response * config.axis.step, config.first_lag - lead)
        if self._drive is None or received is None:
            return whole, None
        v = whole.apply_to_row(self._drive)
        if received is self._direct:
            return whole, v
        rest = map_rows(np.subtract, received, self._direct)
        if not any(part.any() for _, part in pieces(rest)):
            return whole, v
        return whole, map_rows(np.add, v, self._linear_equalizer(init).apply_to_row(rest))

    def _linear_equalizer(self, init: InitResult) -> InitFilter:
        """Return the equalizer as the strongest aggressor meets it, which is without any DFE."""
        if init.crosstalk_in[:1].any():
            samples = self._config.samples_per_symbol
            return deconvolve(init.crosstalk_in[0], init.crosstalk_out[0], samples)
        return extract_filter(self._config, init)[0]
