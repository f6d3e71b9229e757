"""Waveform files: a module for each format, behind one reader and one writer.

`formats` recognises a file. Its module in `vendors`, `csv` or `generic` reads the header into a
`description`, which says where the `samples` are. `assembly` then builds the Dataset.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from sdla_xr.io.waveform.channels import channel_positions
    from sdla_xr.io.waveform.formats import waveform_format
    from sdla_xr.io.waveform.read import read_waveform
    from sdla_xr.io.waveform.write import WRITABLE_SUFFIXES, to_waveform_file

__all__ = [
    "WRITABLE_SUFFIXES",
    "channel_positions",
    "read_waveform",
    "to_waveform_file",
    "waveform_format",
]

# Each name is imported on first use.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "channels": ["channel_positions"],
        "formats": ["waveform_format"],
        "read": ["read_waveform"],
        "write": ["WRITABLE_SUFFIXES", "to_waveform_file"],
    },
)
