"""Starting one of the package's modules in a second Python process."""

import os
import subprocess
import sys


def start_module(name: str, *arguments: str, piped: bool = False) -> "subprocess.Popen[bytes]":
    """Run the module `name` with this process's packages, and with no window or error output.

    Unlike `multiprocessing`, this does not import the user's script again.
    """
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", name, *arguments],
        stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
        stdout=subprocess.PIPE if piped else subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
