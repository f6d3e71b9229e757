"""The `.sdla` accessor: every method is a function of the package, with the object put first.

This module is imported from inside `import xarray`, which any module of the package may have
started. It therefore imports those only when they are used.
"""

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import sdla_xr

if TYPE_CHECKING:
    import xarray as xr

    from sdla_xr.core.diagnostics import Diagnostic
    from sdla_xr.viz.plots import Plots


Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _Method(Generic[Arguments, Returned]):
    """A public function as a method. The lambda delays its import, and gives editors its type."""

    def __init__(self, find: Callable[[], Callable[Concatenate[Any, Arguments], Returned]]) -> None:
        self.find = find

    def __get__(
        self, accessor: "SdlaAccessor | None", owner: type
    ) -> Callable[Arguments, Returned]:
        function: Any = self.find()
        return function if accessor is None else MethodType(function, accessor._obj)


class SdlaAccessor:
    """Serial data link analysis on networks, filters and waveforms: the type of `.sdla`.

    An editor cannot know the type of an xarray accessor. Write ``sdla: SdlaAccessor = net.sdla``
    or ``SdlaAccessor(net)``, and it completes the methods and their arguments.

    Parameters
    ----------
    obj : xarray.Dataset, xarray.DataArray or xarray.DataTree
        The object to work on. A group of a result stands for its dataset.

    Examples
    --------
    >>> net = sdla_xr.read_touchstone("datasets/backplane/backplane.s4p")
    >>> sdla_xr.SdlaAccessor(net).term("S21").dims
    ('frequency',)
    """

    def __init__(self, obj: "xr.Dataset | xr.DataArray | xr.DataTree") -> None:
        self._given = obj

    @property
    def _obj(self) -> "xr.Dataset | xr.DataArray":
        from xarray import DataTree

        return self._given.to_dataset() if isinstance(self._given, DataTree) else self._given

    @property
    def choices(self) -> list[str]:
        """The automatic choices that led to this object, as text, oldest first."""
        return [str(record) for record in self.diagnostics if record.kind == "choice"]

    @property
    def diagnostics(self) -> "list[Diagnostic]":
        """The warnings stored with this object, and then its choices, as records with a code."""
        from sdla_xr.core.diagnostics import read_choices, read_warnings

        return [*read_warnings(self._given), *read_choices(self._given)]

    @property
    def sample_interval(self) -> float:
        """The time between samples, in seconds."""
        from sdla_xr.core.time_axis import sample_interval

        return sample_interval(self._obj)

    @property
    def plot(self) -> "Plots":
        """HoloViews plots of this object, such as `.sdla.plot.magnitude()`."""
        from sdla_xr.viz.plots import Plots

        return Plots(self._given)

    term = _Method(lambda: sdla_xr.term)
    db = _Method(lambda: sdla_xr.db)
    phase = _Method(lambda: sdla_xr.phase)
    group_delay = _Method(lambda: sdla_xr.group_delay)
    return_loss = _Method(lambda: sdla_xr.return_loss)
    input_impedance = _Method(lambda: sdla_xr.input_impedance)
    extrapolate_dc = _Method(lambda: sdla_xr.extrapolate_dc)
    extend = _Method(lambda: sdla_xr.extend)
    resample = _Method(lambda: sdla_xr.resample)
    renormalize = _Method(lambda: sdla_xr.renormalize)
    to_parameters = _Method(lambda: sdla_xr.to_parameters)
    mixed_mode = _Method(lambda: sdla_xr.mixed_mode)
    single_ended = _Method(lambda: sdla_xr.single_ended)
    thru_paths = _Method(lambda: sdla_xr.thru_paths)
    cascade = _Method(lambda: sdla_xr.cascade)
    flip = _Method(lambda: sdla_xr.flip)
    deembed = _Method(lambda: sdla_xr.deembed)
    impulse_response = _Method(lambda: sdla_xr.impulse_response)
    step_response = _Method(lambda: sdla_xr.step_response)
    pulse_response = _Method(lambda: sdla_xr.pulse_response)
    tdr = _Method(lambda: sdla_xr.tdr)

    connect = _Method(lambda: sdla_xr.connect)
    terminate = _Method(lambda: sdla_xr.terminate)
    quality = _Method(lambda: sdla_xr.quality)
    enforce_passivity = _Method(lambda: sdla_xr.enforce_passivity)
    enforce_reciprocity = _Method(lambda: sdla_xr.enforce_reciprocity)
    gate = _Method(lambda: sdla_xr.gate)
    scale_loss = _Method(lambda: sdla_xr.scale_loss)
    split_2xthru = _Method(lambda: sdla_xr.split_2xthru)

    apply = _Method(lambda: sdla_xr.apply)
    resample_time = _Method(lambda: sdla_xr.resample_time)
    deskew = _Method(lambda: sdla_xr.deskew)
    average = _Method(lambda: sdla_xr.average)
    emphasize = _Method(lambda: sdla_xr.emphasize)

    receive = _Method(lambda: sdla_xr.receive)
    ctle = _Method(lambda: sdla_xr.ctle)
    recover_clock = _Method(lambda: sdla_xr.recover_clock)
    run_ami = _Method(lambda: sdla_xr.run_ami)

    eye = _Method(lambda: sdla_xr.eye)
    jitter = _Method(lambda: sdla_xr.jitter)
    clock_jitter = _Method(lambda: sdla_xr.clock_jitter)
    bursts = _Method(lambda: sdla_xr.bursts)
    setup_hold = _Method(lambda: sdla_xr.setup_hold)
    mask_test = _Method(lambda: sdla_xr.mask_test)
    bit_errors = _Method(lambda: sdla_xr.bit_errors)
    decode = _Method(lambda: sdla_xr.decode)
    statistical_eye = _Method(lambda: sdla_xr.statistical_eye)

    sndr = _Method(lambda: sdla_xr.sndr)
    output_jitter = _Method(lambda: sdla_xr.output_jitter)
    tdecq = _Method(lambda: sdla_xr.tdecq)

    com = _Method(lambda: sdla_xr.com)
    erl = _Method(lambda: sdla_xr.erl)
    icn = _Method(lambda: sdla_xr.icn)
    ild = _Method(lambda: sdla_xr.ild)

    to_touchstone = _Method(lambda: sdla_xr.to_touchstone)
    to_skrf = _Method(lambda: sdla_xr.to_skrf)
    to_flt = _Method(lambda: sdla_xr.to_flt)
    to_waveform_file = _Method(lambda: sdla_xr.to_waveform_file)


def register() -> None:
    """Give xarray's objects the attribute `.sdla`."""
    import xarray as xr

    xr.register_dataarray_accessor("sdla")(SdlaAccessor)
    xr.register_dataset_accessor("sdla")(SdlaAccessor)
    xr.register_datatree_accessor("sdla")(SdlaAccessor)
