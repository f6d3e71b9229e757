"""Write the list of kernels that the demo's link compiles: `python -m tests.usual_kernels`."""

import json
import sys
from pathlib import Path
from typing import Any

import sdla_xr
from sdla_xr.cli.compile_ahead import KERNEL_LIST, describe_type
from sdla_xr.core import parallel
from sdla_xr.core.kernel_cache import KernelCache

DEMO = Path(__file__).parents[1] / "datasets" / "backplane" / "link.toml"


def used_kernels() -> list[Any]:
    """Run the demo, which must be this process's first use of any kernel."""
    entries, load = [], KernelCache.load_overload

    def note(cache: Any, signature: Any, context: Any) -> Any:
        function = cache.function
        entry = [function.__module__, function.__qualname__, [*map(describe_type, signature)]]
        if not function.__closure__ and entry not in entries:
            entries.append(entry)
        return load(cache, signature, context)

    KernelCache.load_overload, parallel.core_count = note, lambda: 1
    sdla_xr.Link.from_file(DEMO).run()
    return entries


if __name__ == "__main__":
    lines = ",\n".join(map(json.dumps, used_kernels()))
    Path(*sys.argv[1:] or [KERNEL_LIST]).write_text(f"[\n{lines}\n]\n", "utf-8", newline="\n")
