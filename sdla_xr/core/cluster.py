"""Running items of work on a `dask.distributed` cluster, as if they ran here."""

import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from sdla_xr.core.diagnostics import HeldWarnings, hold_warnings, issue_held_warnings
from sdla_xr.core.errors import SdlaError
from sdla_xr.core.parallel import on_one_core


class Outcome(NamedTuple):
    """What another process made of one item."""

    result: Any
    warnings: HeldWarnings
    error: SdlaError | None

    def unpack(self) -> Any:
        """Issue the warnings here, and return the result or raise the error."""
        issue_held_warnings(self.warnings)
        if self.error:
            raise self.error
        return self.result


def active_client() -> Any:
    """Return the client that dask would compute with; None without one, and inside a worker."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    import dask.base

    try:
        distributed.get_worker()
    except ValueError:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
        return client if isinstance(client, distributed.Client) else None
    return None


def run_item(work: Callable[[Any], Any], item: Any) -> Outcome:
    """Do one item in a worker, on one core, because other workers use the others."""
    held: HeldWarnings = []
    with hold_warnings(held), on_one_core():
        try:
            return Outcome(work(item), held, None)
        except SdlaError as error:
            return Outcome(None, held, error)


def map_on_cluster(
    client: Any, work: Callable[[Any], Any], items: Sequence[Any], advance: Callable[[], None]
) -> list[Any]:
    """Return `work` of each item, with warnings and the first error in order, as from a loop.

    `work` is sent once to each worker. An item that is a dask collection is computed there.
    `advance` is called for each item that is done.
    """
    import dask
    from distributed import as_completed

    def as_node(value: Any) -> Any:
        if dask.is_dask_collection(value):
            return value
        return dask.delayed(value, name=f"input-{uuid.uuid4().hex}", traverse=False)

    shared = as_node(work)
    tasks = [dask.delayed(run_item, name="sweep-point")(shared, as_node(item)) for item in items]
    # The inputs go in the graph and are not scattered, or they would die with their worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
        futures = client.compute(tasks)
    places = {future.key: index for index, future in enumerate(futures)}
    outcomes: dict[int, Outcome] = {}
    try:
        for future in as_completed(futures, loop=client.loop):
            outcomes[places[future.key]] = future.result()
            future.release()
            advance()
    finally:
        client.cancel(futures)
    return [outcomes[index].unpack() for index in range(len(items))]
