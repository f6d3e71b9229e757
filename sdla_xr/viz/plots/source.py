"""The object that `.sdla.plot` draws."""

import xarray as xr

from sdla_xr.core.data_units import to_si
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.schema import Data

# The default plot is that of the first of these variables that the object has.
DEFAULT_PLOTS = {
    "budget": "com",
    "s": "magnitude",
    "transfer": "magnitude",
    "taps": "magnitude",
    "density": "eye",
    "error_map": "eye",
    "setups": "setup_hold",
    "preamble": "bursts",
    "v": "waveform",
    "impulse": "impulse",
    "step": "step",
    "bathtub": "bathtub",
    "sndr": "fitted_pulse",
    "jitter_histogram": "output_jitter",
    "level_histogram": "tdecq",
    "pulse": "pulse",
    "phase_noise": "phase_noise",
    "largest_singular_value": "passivity",
    "wrong": "words",
}


class PlotSource:
    """Holds the object, and gives it to the plot methods in the form that they need."""

    def __init__(self, obj: Data | xr.DataTree) -> None:
        # A group of a result, such as its eyes, stands for its dataset.
        is_group = isinstance(obj, xr.DataTree) and (obj.data_vars or not obj.children)
        data = obj.to_dataset() if isinstance(obj, xr.DataTree) and is_group else obj
        self._source = data if isinstance(data, xr.DataTree) else to_si(data)

    @property
    def _obj(self) -> Data:
        if isinstance(self._source, xr.DataTree):
            raise SdlaError(
                "this plot is of one group of a result, as in result['eye'].sdla.plot.eye(). "
                f"The groups are {list(self._source.children)}",
                code="plot.wrong_data",
            )
        return self._source

    @property
    def _dataset(self) -> xr.Dataset:
        """The object as a Dataset; a DataArray is named for what its dimensions show it to be."""
        obj = self._obj
        if isinstance(obj, xr.Dataset):
            return obj
        if obj.dtype.kind == "c" and "frequency" in obj.coords:
            return obj.to_dataset(name="s" if "port_in" in obj.coords else "transfer")
        if obj.name not in (*DEFAULT_PLOTS, "impedance") and "time" in obj.dims:
            return obj.to_dataset(name="v")
        return obj.to_dataset(name="taps" if "lag" in obj.dims else obj.name or "values")
