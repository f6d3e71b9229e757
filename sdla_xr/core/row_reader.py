"""Reading long rows a part at a time, from numpy or dask arrays."""

from typing import Any

import numpy as np


class RowReader:
    """Slices of rows that are all numpy arrays, or all dask arrays with the same chunks.

    Read in order, each dask chunk is computed once, as is a task that several rows share.
    """

    def __init__(self, *rows: Any) -> None:
        self.rows, self.is_lazy = rows, hasattr(rows[0], "dask")
        self._chunks: dict[int, tuple[np.ndarray, ...]] = {}
        if self.is_lazy:
            import dask.array as da
            from dask.highlevelgraph import HighLevelGraph

            # The graph is built once; slicing the arrays would rebuild all of it for each part.
            self._keys = [row.__dask_keys__() for row in rows]
            graph = HighLevelGraph.merge(*(row.__dask_graph__() for row in rows))
            self._graph = dict(da.Array.__dask_optimize__(graph, self._keys))
            self._borders = np.cumsum([0, *rows[0].chunks[0]])

    @property
    def row(self) -> Any:
        """The first row."""
        return self.rows[0]

    def _numbers(self, start: int, stop: int) -> range:
        first = np.searchsorted(self._borders, start, side="right") - 1
        return range(first, min(int(np.searchsorted(self._borders, stop)), len(self._keys[0])))

    def load(self, start: int, stop: int, ahead: int = 0) -> None:
        """Make sure that these values are at hand, and drop the others. Only one thread may.

        If any must be computed, so are all up to `ahead` values from `start`.
        """
        if not self.is_lazy or all(k in self._chunks for k in self._numbers(start, stop)):
            return
        import dask
        from dask.optimization import cull

        wanted = self._numbers(start, max(stop, start + ahead))
        self._chunks = {k: self._chunks[k] for k in wanted if k in self._chunks}
        missing = [k for k in wanted if k not in self._chunks]
        keys = [[row[k] for row in self._keys] for k in missing]
        get = dask.base.get_scheduler(collections=self.rows)
        values = get(cull(self._graph, keys)[0], keys)
        self._chunks |= dict(zip(missing, map(tuple, values), strict=True))

    def read(self, start: int, stop: int, row: int = 0) -> np.ndarray:
        """Return the values from `start` up to `stop`."""
        if not self.is_lazy:
            return self.rows[row][start:stop]
        self.load(start, stop)
        places = ((k, self._borders[k]) for k in self._numbers(start, stop))
        parts = [self._chunks[k][row][max(start - at, 0) : stop - at] for k, at in places]
        return np.concatenate(parts or [np.empty(0, self.rows[row].dtype)])
