"""Reduce a result to a few numbers for each variable, and compare two such summaries."""

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import xarray as xr

# By type, a share of each variable's largest magnitude. By unit, the floor below which a difference
# is rounding noise, however small the variable is.
EXACT = {"float64": 1e-11, "float32": 1e-6, "integer": 1e-11, "floors": {"s": 1e-20, "dB": 1e-10}}
PORTABLE = {
    "float64": 1e-6,
    "float32": 1e-4,
    "integer": 1e-6,
    "floors": {"s": 1e-15, "V": 1e-8, "dB": 1e-6},
}
# For a case that amplifies rounding, which can also move a count into the next bin.
PORTABLE_SENSITIVE = PORTABLE | {"float64": 1e-4, "histogram": 5e-3}
DEFAULT_FLOOR = 1e-13

WHOLE_UP_TO = 32
SAMPLE_COUNT = 24
# Of these text variables, only whether each is empty is stored.
PROSE = {"reason", "jitter_reason", "history_text", "init_text"}
FIGURES = ("min", "max", "mean", "rms", "weighted")
EQUAL_KEYS = ("role", "dims", "shape", "dtype", "units", "lazy", "text", "nan", "inf", "gaps")


def summarize(result, name=""):
    """A flat mapping from the name of each variable, coordinate and set of attrs to its entry."""
    prefix = f"{name}/" if name else ""
    if isinstance(result, xr.DataTree):
        own = summarize(result.to_dataset(inherit=False), name)
        return own | summarize(dict(result.children), name)
    if isinstance(result, xr.DataArray):
        lazy = result.chunks is not None
        result = result.compute()
        label = "values" if result.name is None else result.name
        entries = {f"{prefix}{label}": _variable(label, result.variable, lazy)}
        return entries | _coordinates(result, prefix)
    if isinstance(result, xr.Dataset):
        lazy = {key for key, value in result.data_vars.items() if value.chunks is not None}
        result = result.compute()
        entries = {
            f"{prefix}{key}": _variable(key, value.variable, key in lazy)
            for key, value in result.data_vars.items()
        }
        return entries | _coordinates(result, prefix) | {f"{prefix}@": _attrs(result.attrs)}
    if isinstance(result, Mapping):
        parts = (summarize(value, f"{prefix}{key}") for key, value in result.items())
        return {key: entry for part in parts for key, entry in part.items()}
    return {name or "values": _array(name, np.asarray(result))}


def _coordinates(result, prefix):
    return {
        f"{prefix}{key}": {"role": "coord"} | _variable(key, value.variable)
        for key, value in result.coords.items()
    }


def _variable(name, variable, lazy=False):
    attrs = dict(variable.attrs)
    entry = {"dims": list(variable.dims)} if variable.dims else {}
    if "units" in attrs:
        entry["units"] = attrs.pop("units")
    if lazy:
        entry["lazy"] = True
    return entry | _array(name, variable.values) | _attrs(attrs)


def _attrs(attrs):
    """The name of each attribute, with its value if that is numeric."""

    def numeric(value):
        items = np.ravel(value).tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = items if isinstance(items, list | tuple) else [items]
        if items and all(isinstance(item, Real) for item in items):
            return [_number(float(item), 13) for item in items]
        return None

    return {"attrs": {key: numeric(value) for key, value in sorted(attrs.items())}} if attrs else {}


def _number(value, digits):
    """Rounded for JSON, which has no NaN or infinity."""
    if not math.isfinite(value):
        return str(value)
    value = float(f"{value:.{digits}g}")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _spread(flat, count=SAMPLE_COUNT):
    if flat.size <= WHOLE_UP_TO:
        return flat
    return flat[np.arange(count) * (flat.size - 1) // (count - 1)]


def _array(name, array):
    entry = {"shape": list(array.shape)} if array.ndim else {}
    kind, flat = array.dtype.kind, array.ravel()
    if kind in "OUST":
        text = [bool(item) if name in PROSE else str(item) for item in _spread(flat)]
        return entry | {"dtype": "text", "text": text}
    entry["dtype"] = f"{kind}{array.dtype.itemsize}" if kind in "fc" else kind
    digits = 8 if _precision(entry) == "float32" else 13
    flat = np.stack([flat.real, flat.imag], -1).ravel() if kind == "c" else flat
    flat = flat.astype(float)
    finite = np.isfinite(flat)
    # The ends and the figures below fix an evenly spaced axis.
    even = flat.size > 2 and finite.all() and _is_even(flat)
    entry["values"] = [_number(x, digits) for x in _spread(flat, 2 if even else SAMPLE_COUNT)]
    if flat.size <= WHOLE_UP_TO:
        return entry
    if not finite.all():
        entry["nan"], entry["inf"] = int(np.isnan(flat).sum()), int(np.isinf(flat).sum())
        entry["gaps"] = int(np.flatnonzero(~finite).sum())
    if finite.any():
        kept = flat[finite]
        # Weights of zero mean that differ at every position, so that moved values show too.
        weights = (np.flatnonzero(finite) ** 2 * 7919 % 10007) / 5003 - 1
        weighted = np.sum(weights * kept) / np.sqrt(kept.size)
        figures = kept.min(), kept.max(), kept.mean(), np.sqrt(np.mean(kept**2)), weighted
        entry["figures"] = [_number(x, digits) for x in figures]
    return entry


def _is_even(flat):
    steps = np.diff(flat)
    return np.ptp(steps) <= 1e-6 * abs(steps[0])


def _precision(entry):
    if entry["dtype"] in ("b", "i", "u"):
        return "integer"
    return "float32" if entry["dtype"] in ("f4", "c8") else "float64"


def differences(recorded, found, tolerances):
    """A line for each way in which the summary `found` departs from `recorded`."""
    lines = [f"{name}: missing" for name in recorded if name not in found]
    lines += [f"{name}: new, and not recorded" for name in found if name not in recorded]
    for name, old in recorded.items():
        if name in found:
            lines += [f"{name}: {line}" for line in _compare(name, old, found[name], tolerances)]
    return lines


def _compare(name, old, new, tolerances):
    unequal = [key for key in EQUAL_KEYS if old.get(key) != new.get(key)]
    for key in unequal:
        yield f"{key} is {new.get(key)}, and was {old.get(key)}"
    if not unequal and "values" in old:
        share = tolerances[_precision(old)]
        if name.endswith(("histogram", "density")):
            share = tolerances.get("histogram", share)
        floor = tolerances["floors"].get(old.get("units"), DEFAULT_FLOOR)
        if len(old["values"]) != len(new["values"]):  # only one of them is evenly spaced
            old, new = (x | {"values": [x["values"][0], x["values"][-1]]} for x in (old, new))
        labels = [f"sample {k}" for k in range(len(old["values"]))] + list(FIGURES)
        before, after = (x["values"] + x.get("figures", []) for x in (old, new))
        yield from _largest_difference(before, after, labels, share, floor)
    for key, before in old.get("attrs", {}).items():
        if key not in new.get("attrs", {}):
            yield f"attribute {key} is missing"
        elif before is not None:
            after = new["attrs"][key]
            if after is None or len(after) != len(before):
                yield f"attribute {key} is {after}, and was {before}"
            else:
                labels = [f"attribute {key}"] * len(before)
                yield from _largest_difference(before, after, labels, tolerances["float64"], 0)


def _largest_difference(before, after, labels, share, floor):
    before, after = (np.array([float(x) for x in side]) for side in (before, after))
    same = (before == after) | (np.isnan(before) & np.isnan(after))
    if same.all():
        return
    scale = np.abs(before[np.isfinite(before)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        error = np.where(same, 0, np.nan_to_num(np.abs(after - before), nan=np.inf))
    worst, allowed = error.argmax(), max(share * scale, floor)
    if error[worst] > allowed:
        yield (
            f"{labels[worst]} is {after[worst]:.13g}, and was {before[worst]:.13g}: "
            f"off by {error[worst]:.3g}, where {allowed:.3g} is allowed"
        )
