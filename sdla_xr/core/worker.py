"""A process of `worker_pool`. Its arguments are the modules to import before it reports ready."""

import os
import pickle
import sys
from importlib import import_module

from sdla_xr.core.cluster import run_item


def serve(modules: list[str]) -> None:
    """Answer each (pickled work or None for the last one, item) from the parent, until it ends."""
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing printed gets among them
    for name in modules:
        import_module(name)
    reply = None
    while True:
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
        pickled_work, item = pickle.load(sys.stdin.buffer)
        if pickled_work:
            work = pickle.loads(pickled_work)
        reply = run_item(work, item)


if __name__ == "__main__":
    serve(sys.argv[1:])
