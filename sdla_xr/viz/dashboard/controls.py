"""The settings that the dashboard can change, read from and written to a link's tables."""

import math
from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.units import Unit, is_quantity, parse_quantity
from sdla_xr.link import Link
from sdla_xr.link.config import ReceiverTable
from sdla_xr.link.stages import validated_tables
from sdla_xr.receiver.ctle_presets import PRESETS

OFF, AS_IN_LINK = "off", "as in the link"
_PATHS = ("deembed", "embed")
_BAND_EDGES = ("passband", "stopband")


def _builtin_receiver(link: Link) -> ReceiverTable | None:
    """Return the receiver's table, or None if there is none or it is an IBIS-AMI model."""
    receiver = validated_tables(link).receiver
    return None if receiver is None or receiver.ami else receiver


def _blocks(link: Link) -> dict[str, tuple[str, Any]]:
    """Return the name and the table of each block, by the key of its control."""
    return {
        f"{path}:{k}": entry
        for path in _PATHS
        for k, entry in enumerate(validated_tables(link).blocks(path).items())
    }


def control_values(link: Link) -> dict[str, Any]:
    """Return each control's value; None is automatic."""
    hertz = {edge: getattr(validated_tables(link).bandwidth, edge, None) for edge in _BAND_EDGES}
    values: dict[str, Any] = {edge: f and f / 1e9 for edge, f in hertz.items()}
    values |= {key: block.bypass for key, (_, block) in _blocks(link).items()}
    if stages := _builtin_receiver(link):
        ctle, ffe, dfe = stages.ctle, stages.ffe, stages.dfe
        gains = (ctle and ctle.dc_gain_db) or []
        values |= {
            "ctle": OFF if ctle is None else ctle.preset or AS_IN_LINK,
            "ctle_gain": gains[0] if len(gains) == 1 else None,
            "ffe_pre": ffe.main if ffe else 0,
            "ffe_post": ffe.count - ffe.main - 1 if ffe else 0,
            "dfe": dfe.count if dfe else 0,
        }
    return values


def control_groups(
    link: Link, original: Link, filters: xr.Dataset | None, receiver: xr.Dataset | None
) -> list[dict[str, Any]]:
    """Return the controls in groups. Where one is automatic, its hint says what was chosen."""
    current = control_values(link)

    def field(key: str, label: str, kind: str = "number", **more: Any) -> dict[str, Any]:
        return {"key": key, "label": label, "kind": kind, "value": current[key], **more}

    def auto_hint(data: xr.Dataset | None, name: str, scale: float = 1) -> str:
        chosen = set() if data is None or name not in data else set(data[name].values.ravel())
        return f"auto: {chosen.pop() * scale:.4g}" if len(chosen) == 1 else "auto"

    groups = {
        "Bandwidth": [
            field(edge, f"{edge.title()} (GHz)", hint=auto_hint(filters, edge, 1e-9))
            for edge in _BAND_EDGES
        ],
        "Bypass": [field(key, name, "check") for key, (name, _) in _blocks(link).items()],
    }
    if filters is None and not validated_tables(link).statistical_eye:
        del groups["Bandwidth"]  # COM has its own filters
    if stages := _builtin_receiver(link):
        has_own_ctle = control_values(original)["ctle"] == AS_IN_LINK
        kinds = [OFF, AS_IN_LINK, *PRESETS] if has_own_ctle else [OFF, *PRESETS]
        has_gain = stages.ctle is not None and (stages.ctle.preset or stages.ctle.poles)
        hint = auto_hint(receiver, "ctle_dc_gain_db") if has_gain else ""
        groups["Receiver"] = [
            field("ctle", "CTLE", "select", options=kinds),
            field("ctle_gain", "DC gain (dB)", hint=hint, disabled=not has_gain),
            field("ffe_pre", "FFE pre", "count"),
            field("ffe_post", "FFE post", "count"),
            field("dfe", "DFE taps", "count"),
        ]
    return [{"title": title, "fields": group} for title, group in groups.items() if group]


def _parse_number(value: Any, whole: bool = False) -> float | None:
    if value is None or value == "":
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (whole and (number < 0 or number % 1)):
        raise SdlaError(
            f"expected a {'number of taps' if whole else 'number'}, not {value!r}",
            code="argument.type",
        )
    return number


def _parse_field(value: Any, unit: Unit, shown_in: float = 1.0) -> float | None:
    """Return a field's value in `unit`. A bare number counts in `shown_in`, as its label says."""
    if isinstance(value, str) and is_quantity(value) and value.strip()[-1].isalpha():
        return _parse_number(parse_quantity(value, unit))
    number = _parse_number(value)
    return None if number is None else number * shown_in


def _adaptation_settings(stage: Any) -> dict[str, Any]:
    """Return the keys of an FFE's or DFE's table that suit any number of taps."""
    table = stage if isinstance(stage, dict) else {}
    keys = ("step", "taps_per_symbol", "limit")
    return {k: v for k, v in table.items() if k in keys and not isinstance(v, list)}


def table_after_change(link: Link, original: Link, key: str, value: Any) -> tuple[str, Any]:
    """Return the name and the new content of the table that holds the control `key`."""
    if key not in control_values(link):
        raise SdlaError(f"this link has no setting {key!r}", code="argument.option")
    if key in _BAND_EDGES:
        return "bandwidth", _changed_bandwidth(link, original, key, _parse_field(value, "Hz", 1e9))
    if key in _blocks(link):
        path, _, position = key.partition(":")
        blocks = link.tables[path]
        block = _expand_block(blocks[int(position)])
        blocks[int(position)] = block | {"bypass": bool(value) or None}
        return path, blocks
    if key in ("ctle", "ctle_gain"):
        change = {"ctle": _changed_ctle(link, original, key, value)}
    else:
        stage = "dfe" if key == "dfe" else "ffe"
        change = {stage: _changed_equalizer(link, original, stage, key, value)}
    return "receiver", link.tables["receiver"] | change


def _expand_block(block: Any) -> dict[str, Any]:
    """Return the table of a block, which may have been given as a bare file or network."""
    if isinstance(block, dict):
        return block
    is_network = isinstance(block, xr.Dataset | xr.DataArray | xr.DataTree)
    return {"network": block} if is_network else {"file": block}


def _changed_bandwidth(link: Link, original: Link, edge: str, hertz: float | None) -> Any:
    band = link.tables.get("bandwidth")
    band = band if isinstance(band, dict) else {}
    band.pop(edge, None)
    if hertz is not None:
        band[edge] = float(round(hertz))
    return band or ("none" if original.tables.get("bandwidth") == "none" else None)


def _changed_ctle(link: Link, original: Link, key: str, value: Any) -> Any:
    if key == "ctle":
        if value == control_values(original)["ctle"]:
            return original.tables["receiver"].get("ctle")
        return None if value == OFF else str(value)
    if control_values(link)["ctle"] == OFF:
        raise SdlaError("choose a CTLE before its gain", code="argument.conflict")
    ctle = link.tables["receiver"]["ctle"]
    table = {"preset": ctle} if isinstance(ctle, str) else ctle
    return table | {"dc_gain_db": _parse_field(value, "dB")}


def _changed_equalizer(link: Link, original: Link, stage: str, key: str, value: Any) -> Any:
    keys = {"taps": "dfe"} if stage == "dfe" else {"pre": "ffe_pre", "post": "ffe_post"}
    current = control_values(link) | {key: int(_parse_number(value, whole=True) or 0)}
    at_start = control_values(original)
    if all(current[k] == at_start[k] for k in keys.values()):
        return original.tables["receiver"].get(stage)  # with any fixed taps that it had
    sizes = {name: current[k] for name, k in keys.items()}
    if not any(sizes.values()):
        return None
    return _adaptation_settings(link.tables["receiver"].get(stage)) | sizes
