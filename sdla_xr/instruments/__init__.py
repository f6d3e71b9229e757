"""Oscilloscopes through pyvisa, and a simulated one."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from sdla_xr.instruments.drivers.selection import open_scope
    from sdla_xr.instruments.scope import Scope
    from sdla_xr.instruments.settings import ScopeSettings
    from sdla_xr.instruments.simulator import SimulatedScope

__all__ = ["Scope", "ScopeSettings", "SimulatedScope", "open_scope"]

# Each name is imported on first use.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "drivers.selection": ["open_scope"],
        "scope": ["Scope"],
        "settings": ["ScopeSettings"],
        "simulator": ["SimulatedScope"],
    },
)
