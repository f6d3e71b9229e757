"""The archive: a tree of datasets in one netCDF4 file."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from sdla_xr.core.errors import SdlaError
from sdla_xr.core.xarray_private import netcdf_lock
from sdla_xr.io.archive import encoding
from sdla_xr.io.archive.streaming import write_lazy
from sdla_xr.io.files import PathLike, atomic_write, existing_file, file_error, unwritable_error
from sdla_xr.io.hdf5_guard import check_opens
from sdla_xr.version import __version__

# Chunk sizes as xarray takes them: "auto", a size, or a size for each dimension.
Chunks = str | int | Mapping[str, int | str | tuple[int, ...]] | None

FORMAT_VERSION = 1
VERSION_ATTRS = {"format_version": FORMAT_VERSION, "sdla_xr_version": __version__}


def write_archive(
    result: xr.DataTree | xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    progress: Callable[[float], object] | None = None,
) -> None:
    """Write a result, or any network or waveform, so that `read_archive` gives it back.

    Parameters
    ----------
    result : xarray.DataTree, xarray.Dataset or xarray.DataArray
        What to write. A Dataset becomes the root of the tree. A DataArray with no name is
        stored as ``v``. Dask arrays are computed and written a few chunks at a time.
    path : str or path
        The netCDF4 file. An existing file is replaced only when the new one is complete.
    progress : callable, optional
        Called with the share of the dask arrays that is written, from 0 to 1.

    Notes
    -----
    Plain xarray can read the file too. It sees a complex variable as floats with a last
    dimension ``reim``: the real part, then the imaginary part.

    Examples
    --------
    >>> net = sdla_xr.read_touchstone("datasets/open_stub/cable_a.s2p")
    >>> sdla_xr.write_archive(net, "cable.nc")
    >>> sdla_xr.read_archive("cable.nc").to_dataset().identical(net)
    True
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "v")
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise SdlaError(
            f"an archive holds an xarray object, not {type(result).__name__}", code="argument.type"
        )
    tree = result if isinstance(result, xr.DataTree) else xr.DataTree(result)
    with atomic_write(path) as temporary:
        try:
            write_lazy(temporary, _write_groups(tree, temporary), progress)
        except SdlaError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:
            raise unwritable_error(path, error) from error


class _HeldWrites(list[tuple[Any, Any]]):
    """Takes xarray's writes, for after all variables are defined: each switch costs a flush."""

    def add(self, source: Any, target: Any) -> None:
        self.append((source, target))


def _write_groups(tree: xr.DataTree, file: Path) -> dict[tuple[str, str], xr.Variable]:
    """Write all that is in memory, and return the other variables by group and name."""
    import netCDF4

    lazy: dict[tuple[str, str], xr.Variable] = {}
    writes, lock = _HeldWrites(), netcdf_lock() or nullcontext()
    with lock:
        root = netCDF4.Dataset(file, "w")
    try:
        for node in tree.subtree:
            is_root = node is tree
            group = "/" if is_root else "/" + node.relative_to(tree)
            stored = encoding.encode(
                node.to_dataset(inherit=is_root), VERSION_ATTRS if is_root else {}
            )
            streamed = [str(k) for k, v in stored.variables.items() if encoding.is_streamed(v)]
            lazy |= {(group, name): stored.variables[name] for name in streamed}
            store = xr.backends.NetCDF4DataStore(root, group, "w")
            stored.drop_vars(streamed).dump_to_store(store, writer=writes)
        for source, target in writes:
            target[...] = source
    finally:
        with lock:
            root.close()
    return lazy


def read_archive(path: PathLike, *, chunks: Chunks = None) -> xr.DataTree:
    """Read an archive that `write_archive` or ``sdla-xr run`` wrote, in any release.

    Parameters
    ----------
    path : str or path
        The netCDF4 file.
    chunks : "auto", int or dict, optional
        Chunk sizes as for xarray, to read lazily with dask; close the tree when you are done.
        By default everything is read into memory.

    Returns
    -------
    xarray.DataTree
        What was written. A link's result has groups such as ``waveforms``, ``filters`` and
        ``measurements``. A single network or waveform is the root.

    Notes
    -----
    A child process tries the file first, because damage can hang or crash the HDF5 library. Such
    a file gives the error ``file.damaged`` after 5 s of processor time, plus 1 s for each GB.

    Examples
    --------
    >>> sdla_xr.write_archive(sdla_xr.make_waveform([0.0, 0.4, 0.1], 25e-12), "wave.nc")
    >>> sdla_xr.read_archive("wave.nc")["v"].values
    array([[0. , 0.4, 0.1]])
    """
    import netCDF4

    file = existing_file(path)
    try:
        check_opens(file, "netCDF4")
        with netCDF4.Dataset(file) as root:
            version = getattr(root, "format_version", None)
            groups = dict(_groups(root))
        if version is None:
            raise file_error(
                file,
                "this netCDF file is not an sdla_xr archive; use xr.open_dataset",
                code="file.format",
            )
        if version not in range(1, FORMAT_VERSION + 1):
            raise file_error(
                file,
                f"this archive has format version {version}, and this sdla_xr reads up to "
                f"{FORMAT_VERSION}; upgrade sdla_xr",
                code="archive.version",
            )
        nodes = {name: _read_group(file, name, skip, chunks) for name, skip in groups.items()}
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise file_error(
            file, f"this is not an archive, or it is damaged ({cause})", code="file.damaged"
        ) from None
    tree = xr.DataTree.from_dict({name: encoding.decode(node) for name, node in nodes.items()})
    for name, node in nodes.items():
        tree[name].set_close(node.close)
    return tree


def _groups(group: Any) -> Iterator[tuple[str, list[str]]]:
    """Yield each group's path, and the variables in it that are not to be read."""
    yield group.path, ["time"] if encoding.LONG_TIME in group.ncattrs() else []
    for child in group.groups.values():
        yield from _groups(child)


def _read_group(file: PathLike, group: str, skip: list[str], chunks: Any) -> xr.Dataset:
    stored = xr.open_dataset(
        file,
        group=group,
        engine="netcdf4",
        cache=False,
        drop_variables=skip,
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
        mask_and_scale=False,
    )
    if chunks is None:
        with stored:
            return stored.load()
    if isinstance(chunks, Mapping):
        chunks = {dim: size for dim, size in chunks.items() if dim in stored.dims}
    # Text is small, and dask cannot size chunks of it.
    text = {name: v.load() for name, v in stored.variables.items() if v.dtype.kind in "OSUT"}
    lazy = stored.drop_vars(text).chunk(chunks, token=uuid.uuid4().hex).assign(text)
    lazy.set_close(stored.close)
    return lazy
