"""Touchstone 1.x, 2.0 and 2.1 files.

`read` works in steps: `sections` splits the text, `numbers` parses the data lines, `rows` finds
the frequencies among them, `parameters` converts them to S, and `labels` builds the Dataset.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from sdla_xr.io.touchstone.option_line import is_touchstone
    from sdla_xr.io.touchstone.read import read_touchstone
    from sdla_xr.io.touchstone.read_many import read_touchstones
    from sdla_xr.io.touchstone.write import to_touchstone

__all__ = ["is_touchstone", "read_touchstone", "read_touchstones", "to_touchstone"]

# Each name is imported on first use.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "option_line": ["is_touchstone"],
        "read": ["read_touchstone"],
        "read_many": ["read_touchstones"],
        "write": ["to_touchstone"],
    },
)
