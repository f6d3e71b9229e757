"""Opening HDF5 files so that damage gives an error that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sdla_xr.core.errors import SdlaError
from sdla_xr.io.files import file_error
from sdla_xr.io.hdf5_guard import check_opens

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")  # netCDF from before it used HDF5
# Deflate cannot compress by more than 1032 to 1, so a dataset that claims more is not there.
_MAX_COMPRESSION_RATIO = 2000


@contextmanager
def open_hdf5(file: Path) -> Iterator[Any]:
    """Yield the root group; what h5py raises inside becomes an `SdlaError`."""
    import h5py

    try:
        check_opens(file, "h5py")
        with h5py.File(file, "r") as root:
            yield root
    except SdlaError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        cause = f"this HDF5 file is damaged, cut short or still being written ({error})"
        raise file_error(file, cause, code="file.damaged") from None


def check_dataset(file: Path, dataset: Any) -> Any:
    """Return `dataset`, after checking that its values really are in this file."""
    if dataset.file.filename != str(file) or dataset.external or dataset.is_virtual:
        cause = f"{dataset.name} is a link to another file, which is not followed"
        raise file_error(file, cause, code="file.unsupported")
    ratio = _MAX_COMPRESSION_RATIO if dataset.compression or dataset.chunks else 1
    if dataset.nbytes > ratio * min(dataset.id.get_storage_size(), file.stat().st_size):
        cause = (
            f"{dataset.name} claims {dataset.size:,} values that the file does not hold. "
            "Save it again"
        )
        raise file_error(file, cause, code="file.damaged")
    return dataset
