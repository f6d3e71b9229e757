"""The link file as a whole: its tables, and the planes and test points that follow from them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from sdla_xr.ami.settings import AmiSettings, RepeaterSettings
from sdla_xr.core.errors import SdlaError, suggest
from sdla_xr.core.settings import Settings, validate
from sdla_xr.link.config.com_table import COM, ComLimits, ComTable
from sdla_xr.link.config.keep_table import KeepTable
from sdla_xr.link.config.model_tables import EmbedTable
from sdla_xr.link.config.part_tables import (
    BlockTable,
    PartTable,
    ProbeTable,
    ScopeTable,
    TerminationTable,
    TxTable,
)
from sdla_xr.link.config.processing_tables import (
    BandwidthTable,
    FiltersTable,
    MeasureTable,
    ReceiverTable,
)
from sdla_xr.link.config.signal_tables import AcquisitionTable, AggressorTable, SourceTable
from sdla_xr.link.config.statistical_table import (
    STATISTICAL_EYE,
    StatisticalEyeTable,
    statistical_limits,
)
from sdla_xr.link.config.transmitter_tables import TRANSMITTER_TABLES
from sdla_xr.measure.limits import Limit, Limits

# The test point under which the receiver's output is measured.
EQUALIZED = "equalized"
RESERVED_NAMES = ("tx", "rx", "scope", "probe", "load", "interposer")
_BLOCK_LISTS = ("deembed", "embed", "aggressor")


class LinkTables(Settings):
    """All tables of a link, validated, with short forms written out and defaults filled in."""

    acquisition: AcquisitionTable = Field(default_factory=AcquisitionTable)
    source: SourceTable | None = None
    tx: TxTable = Field(default_factory=TxTable)
    deembed: list[BlockTable] = Field(default_factory=list)
    probe: ProbeTable | None = None
    scope: ScopeTable = Field(default_factory=ScopeTable)
    embed: list[EmbedTable] = Field(default_factory=list)
    rx: TerminationTable = Field(default_factory=TerminationTable)
    aggressor: list[AggressorTable] = Field(default_factory=list)
    test_points: dict[Annotated[str, Field(min_length=1)], str] = Field(default_factory=dict)
    bandwidth: BandwidthTable | Literal["none"] = Field(default_factory=BandwidthTable)
    filters: FiltersTable = Field(default_factory=FiltersTable)
    receiver: ReceiverTable | None = None
    measure: MeasureTable | None = None
    statistical_eye: StatisticalEyeTable | None = None
    com: ComTable | None = None
    keep: KeepTable = Field(default_factory=KeepTable)
    limits: dict[str, dict[str, Any] | float | str] = Field(default_factory=dict)

    @field_validator("bandwidth", mode="before")
    @classmethod
    def _expand_bandwidth_word(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in ("auto", "none"):
            raise ValueError(f'expected a table, "auto" or "none", not {value!r}')
        return {} if value == "auto" else value

    @field_validator(*_BLOCK_LISTS, mode="before")
    @classmethod
    def _check_is_list(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict):
            raise ValueError(
                f"this is a list of tables: write [[{info.field_name}]], with double brackets"
            )
        return value

    @model_validator(mode="after")
    def _check_block_names(self) -> Self:
        names = [name for path in _BLOCK_LISTS for name in self._block_names(path)]
        for name in names:
            if name in RESERVED_NAMES or names.count(name) > 1:
                raise ValueError(f"the name {name!r} is taken; give each block its own name")
        return self

    @model_validator(mode="after")
    def _check_terminations_and_strobe(self) -> Self:
        if self.acquisition.strobe and self.ami_models:
            raise ValueError("a 'strobe' cannot pass an IBIS-AMI model; give its file as the clock")
        loads = ("rx", "load" if self.probe else "scope")
        for name, (_, part) in self.parts().items():
            if (
                name not in loads
                and isinstance(part, TerminationTable)
                and part.voltage is not None
            ):
                raise ValueError(
                    f"{name}: 'voltage' is for what ends a path: [rx], and [probe.load] with a "
                    "probe or else [scope]"
                )
        return self

    @model_validator(mode="after")
    def _check_planes(self) -> Self:
        for name, plane in self.test_points.items():
            if plane not in self.planes:
                raise ValueError(
                    f"test_points.{name}: there is no plane {plane!r}. "
                    + suggest(plane, self.planes)
                )
        on_path = [p for p in [*self._planes_of("deembed"), "tx.out"] if not p.endswith(".probe")]
        if self.probe and self.probe.at and self.probe.at not in on_path:
            raise ValueError(
                f"probe.at: {self.probe.at!r} is not a plane of the measurement path. "
                + suggest(self.probe.at, on_path)
            )
        return self

    @model_validator(mode="after")
    def _check_signals_and_test_points(self) -> Self:
        if self.source and self.acquisition.inputs:
            raise ValueError("give [source] or [acquisition], not both")
        for name, aggressor in self.blocks("aggressor").items():
            self.find_test_point(aggressor.at, f"aggressor {name!r}, at")
        if self.receiver and EQUALIZED in self.points:
            raise ValueError(
                f"test_points: the name {EQUALIZED!r} is reserved for the receiver's output"
            )
        if self.statistical_eye and STATISTICAL_EYE in self.points:
            raise ValueError(f"test_points: the name {STATISTICAL_EYE!r} is taken by its table")
        # Reading these properties validates them.
        _ = self.statistical_eye and (self.statistical_point, self.statistical_limits)
        _ = self.receiver and self.receiver_point, self.limits_by_point
        return self

    @model_validator(mode="after")
    def _check_transmitter_points(self) -> Self:
        for key in TRANSMITTER_TABLES:
            table, place = getattr(self.measure, key, None), f"measure.{key}.at"
            for name in (table and table.at) or ():
                if self.find_test_point(name, place) not in self.measured_points:
                    raise ValueError(f"{place}: {name!r} is not measured; add it to measure.at")
        return self

    @model_validator(mode="after")
    def _check_com_limit(self) -> Self:
        _ = self.com_limit  # reading it validates it
        return self

    def _block_names(self, path: str) -> list[str]:
        return [block.name or f"{path}{k}" for k, block in enumerate(getattr(self, path), 1)]

    def blocks(self, path: str) -> dict[str, Any]:
        """Return the entries of "deembed", "embed" or "aggressor" by name."""
        return dict(zip(self._block_names(path), getattr(self, path), strict=True))

    def parts(self) -> dict[str, tuple[str, PartTable]]:
        """Return the role and table of each piece of the circuit, by name."""

        def blocks(path: str) -> dict[str, tuple[str, PartTable]]:
            named = self.blocks(path).items()
            return {name: ("probe" if b.is_probe else "block", b) for name, b in named}

        probe = self.probe
        parts: dict[str, tuple[str, PartTable | None]] = {
            "tx": ("termination", self.tx),
            "tx.simulation": ("termination", self.tx.simulation),
            **blocks("deembed"),
            "interposer": ("interposer", probe and probe.interposer),
            "probe": ("probe", probe),
            "load": ("termination", probe and probe.load),
            "scope": ("termination", self.scope),
            "scope.response": ("response", self.scope.response),
            **blocks("embed"),
            "rx": ("termination", self.rx),
        }
        return {name: (role, part) for name, (role, part) in parts.items() if part is not None}

    def _planes_of(self, path: str) -> list[str]:
        return [
            f"{name}.{end}"
            for name, block in self.blocks(path).items()
            for end in (("in", "out", "probe") if block.is_probe else ("in", "out"))
        ]

    @property
    def planes(self) -> list[str]:
        """Every reference plane: those of the measurement path, then of the simulation path."""
        planes = ["tx.source", *self._planes_of("deembed")]
        planes.append("probe.in" if self.probe else "scope.in")
        if self.tx.add_emphasis or self.tx.remove_emphasis:
            planes.append("tx.emphasized")
        return [*planes, *self._planes_of("embed"), "rx.in"]

    @property
    def points(self) -> dict[str, str]:
        """The plane of each test point. By default every plane but the scope's is one."""
        return self.test_points or {plane: plane for plane in self.planes if plane != "scope.in"}

    def find_test_point(self, name: str, key: str) -> str:
        """Return the test point that has this name or lies on this plane. `key` is for errors."""
        if name in self.points:
            return name
        for point, plane in self.points.items():
            if plane == name:
                return point
        raise SdlaError(
            f"{key}: there is no test point {name!r}. {suggest(name, self.points)}",
            code="settings.invalid",
            place=key,
        )

    @property
    def receiver_point(self) -> str:
        """The test point that feeds the receiver."""
        return self._point_of("receiver", self.receiver.at if self.receiver else None)

    @property
    def statistical_point(self) -> str:
        """The test point of the statistical eye."""
        table = self.statistical_eye
        return self._point_of(STATISTICAL_EYE, table.at if table else None)

    def _point_of(self, table: str, at: str | None) -> str:
        """Return the test point that a table names, or else the one at the Rx."""
        if at:
            return self.find_test_point(at, f"{table}.at")
        if "rx.in" not in self.points.values():
            raise SdlaError(
                f"{table}: no test point lies on 'rx.in', so name one with 'at'",
                code="settings.invalid",
                place=table,
            )
        return self.find_test_point("rx.in", table)

    @property
    def is_statistical_only(self) -> bool:
        """Whether the link has a statistical eye, and no table that gives or needs a waveform."""
        waveform_tables = self.source, self.acquisition.inputs, self.receiver, self.measure
        return bool(self.statistical_eye) and not (any(waveform_tables) or self.ami_models)

    @property
    def _waveform_limits(self) -> dict[str, Any]:
        """The entries of `limits` that are not for the statistical eye or for COM."""
        if self.is_statistical_only:
            return {key: limit for key, limit in self.limits.items() if key in self.points}
        own_keys = [name for name in (STATISTICAL_EYE, COM) if getattr(self, name)]
        return {key: limit for key, limit in self.limits.items() if key not in own_keys}

    @property
    def runs_without_waveform(self) -> bool:
        """Whether the link has a statistical eye or COM, and nothing that needs a waveform."""
        others = self.source, self.acquisition.inputs, self.measured_points, self.ami_models
        return self.is_statistical_only or (bool(self.com) and not any(others))

    @property
    def com_limit(self) -> Limit | None:
        """The limit on COM, if `[limits]` has one."""
        given = {COM: self.limits.get(COM)} if self.com else {}
        return validate(ComLimits, given, "limits").com

    @property
    def statistical_limits(self) -> Limits:
        """The limits on the statistical eye. With no waveform, those that name no place are too."""
        others = {*self._waveform_limits, STATISTICAL_EYE, COM}
        general = {key: limit for key, limit in self.limits.items() if key not in others}
        own = self.limits.get(STATISTICAL_EYE, {})
        return _merge_limits(statistical_limits(general), statistical_limits(own))

    @property
    def measured_points(self) -> list[str]:
        """The test points at which the eye and the jitter are measured."""
        equalized = [EQUALIZED] if self.receiver else []
        if self.measure and self.measure.at is not None:
            points = [
                name if name in equalized else self.find_test_point(name, "measure.at")
                for name in self.measure.at
            ]
            return list(dict.fromkeys(points))
        if not (self.measure or self.receiver or self._waveform_limits):
            return []
        return [*self.points, *equalized]

    @property
    def limits_by_point(self) -> dict[str, Limits]:
        """The limits of each test point. Those that name none hold at the last one measured."""
        points, given = self.measured_points, self._waveform_limits
        if given and not points:
            raise SdlaError(
                "limits: nothing is measured, because [measure] 'at' is empty",
                code="settings.invalid",
                place="limits",
            )
        general = {key: limit for key, limit in given.items() if key not in points}
        for key in general.keys() - Limits.model_fields.keys():
            hint = "Add [com]" if key == COM else suggest(key, [*Limits.model_fields, *points])
            raise SdlaError(
                f"limits: {key!r} is neither a figure nor a measured test point. {hint}",
                code="settings.invalid",
                place="limits",
            )
        limits = {
            point: validate(Limits, table, f"limits.{point}")
            for point, table in given.items()
            if point in points
        }
        if general:
            last = [point for point in [*self.points, EQUALIZED] if point in points][-1]
            limits[last] = _merge_limits(
                validate(Limits, general, "limits"), limits.get(last, Limits())
            )
        return limits

    @property
    def automatic_bandwidth(self) -> bool:
        """Whether the package chooses the band."""
        return self.bandwidth != "none" and self.bandwidth.is_automatic

    @property
    def ami_models(self) -> dict[str, AmiSettings]:
        """Every IBIS-AMI model that a run would load, by its place in the link."""
        tables = {"source": self.source, "receiver": self.receiver}
        tables |= {f"aggressor {name!r}": a.source for name, a in self.blocks("aggressor").items()}
        models = {place: table.ami for place, table in tables.items() if table and table.ami}
        for name, both in self.repeaters.items():
            models |= {f"repeater {name!r}, rx": both.rx, f"repeater {name!r}, tx": both.tx}
        return models

    @property
    def repeaters(self) -> dict[str, RepeaterSettings]:
        """The models of each repeater that is not bypassed, by its name."""
        blocks = self.blocks("embed").items()
        return {n: b.ami for n, b in blocks if isinstance(b, EmbedTable) and b.ami and not b.bypass}


def _merge_limits(general: Limits, own: Limits) -> Limits:
    """Return both sets of limits as one. Where both set the same bound, `own` wins."""
    bounds = general.model_dump(exclude_none=True)
    for name, own_bounds in own.model_dump(exclude_none=True).items():
        bounds[name] = bounds.get(name, {}) | own_bounds
    return validate(Limits, bounds, "limits")
