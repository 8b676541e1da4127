"""Tasks on the workers of the current Dask client.

Each task is a pure function of earlier results, so Dask itself recomputes what a lost worker held.
"""

from collections.abc import Callable, Sequence
from traceback import clear_frames
from types import TracebackType
from typing import Any, Self, TypeAlias
from weakref import WeakSet

import dask.array as da
from dask import delayed

from fusionkit._prox.devices import current_client
from fusionkit._utils.reporting import ignoring

#: A Dask future, whose value stays on a worker.
Remote: TypeAlias = Any


class Workers:
    """A context whose tasks and results all leave the cluster at its end, even on an error or Ctrl-C."""

    def __init__(self) -> None:
        """Take the current Dask client, with no futures recorded yet."""
        self._client = current_client()
        self._alive: WeakSet[Remote] = WeakSet()

    def __enter__(self) -> Self:
        """Return these workers, whose futures are released when the ``with`` block ends."""
        return self

    def __exit__(self, kind: type[BaseException] | None, _: object, trace: TracebackType | None) -> None:
        """Release every future that is still held, so that Dask cancels its task or frees its result."""
        # Dask cancels what nobody wants. Its own ``cancel`` fails on a chain whose middle has been let go.
        for remote in list(self._alive):
            remote.release()
        if kind is KeyboardInterrupt:  # it may have struck inside a submission, whose frames hold the futures
            clear_frames(trace)

    def place(self, values: Sequence[object]) -> list[Remote]:
        """Return futures of ``values``, dealt out to the workers.

        The scheduler keeps a copy of each, for the case that its worker is lost.
        """
        return self.deal(_itself, values)

    def compute(self, collections: list[Any]) -> list[Remote]:
        """Return futures of the caller's Dask collections."""
        return self._kept(self._client.compute, collections)

    def deal(self, function: Callable[..., object], *columns: Sequence[object]) -> list[Remote]:
        """Return futures of ``function`` on each row of ``columns``, with neighbouring rows on one worker."""
        addresses, remotes = sorted(self._client.nthreads()), []
        for row, arguments in enumerate(zip(*columns, strict=True)):
            home = [addresses[row * len(addresses) // len(columns[0])]] if addresses else None
            where = {"workers": home, "allow_other_workers": True} if home else {}
            remotes += self._kept(self._client.submit, function, *arguments, pure=False, **where)
        return remotes

    def map(self, function: Callable[..., object], *columns: Sequence[object]) -> list[Remote]:
        """Return futures of ``function`` on each row of ``columns``, run where its arguments are held."""
        return self._kept(self._client.map, function, *columns, pure=False)

    def map_blocks(self, function: Callable[..., object], rows: Any, *shared: object) -> list[Remote]:
        """Return futures of ``function(block, its rows' numbers, *shared)`` for the blocks of a Dask matrix.

        A block is computed for its task and then let go, so the matrix need not fit in the workers' memory.
        """
        blocks, numbers = rows.to_delayed().flat, da.arange(len(rows), chunks=rows.chunks[:1]).to_delayed()
        arguments = [delayed(argument, traverse=False) for argument in shared]
        return self.compute(
            [delayed(function)(*pair, *arguments) for pair in zip(blocks, numbers, strict=True)]
        )

    def fetch(self, function: Callable[..., object], *columns: Sequence[object]) -> list[Any]:
        """Return the values of ``function`` on each row of ``columns``, computed on the workers."""
        return self.gather(self.map(function, *columns))

    def gather(self, remotes: list[Remote]) -> list[Any]:
        """Return the values of the futures, once they are ready."""
        return self._client.gather(remotes)  # type: ignore[no-any-return]

    def _kept(self, submit: Callable[..., Any], *arguments: object, **options: object) -> list[Remote]:
        """Return the futures that ``submit`` makes, and record them for release at the end."""
        # Dask would have large arguments scattered, but what is scattered is lost with its worker.
        with ignoring(UserWarning, "Sending large graph"):
            found = submit(*arguments, **options)
        remotes = found if isinstance(found, list) else [found]
        self._alive.update(remotes)
        return remotes


def _itself(value: object) -> object:
    """Return ``value``. As a task, this puts it on a worker."""
    return value
