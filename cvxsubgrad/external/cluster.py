"""Blocks of Dask arrays, each kept and evaluated on the worker that holds its rows.

A block is the result of a task, so Dask frees it, spills it, and makes it again when a worker
dies. This module is imported only once a Dask array has been passed.
"""

import io
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import cvxpy as cp
import dask
import dask.array as da
import numpy as np

from cvxsubgrad.external.block import Block, Result, Survey, row_ranges
from cvxsubgrad.linear.arrays import Matrix


class Cluster:
    """Follows the current client: under a new one, the blocks are made anew."""

    def __init__(
        self,
        build: Callable[..., cp.Expression],
        name: str,
        arrays: Sequence[Matrix],
        block_rows: int | None,
    ) -> None:
        self._name, self._arrays = name, _aligned(arrays, block_rows)
        self._client: Any = None
        self._blocks: list[Any] = []
        self.count = len(self._arrays[0].chunks[0])
        buffer = io.BytesIO()
        pickler = _LeafPickler(buffer)
        try:
            pickler.dump(build)
        except Exception as error:
            raise TypeError(
                f"The build of {name} cannot be sent to the workers: {error}. "
                "Let it refer only to objects that can be pickled."
            ) from error
        self._build, self._leaves = _Shipped(buffer.getvalue()), list(pickler.leaves.values())

    def __getstate__(self) -> dict[str, object]:
        """A copy makes its blocks anew, under whichever client it then finds."""
        return vars(self) | {"_client": None, "_blocks": []}

    def survey(self) -> tuple[list[Survey], list[cp.Variable | cp.Parameter]]:
        """Describe each block, and return the leaves that `build` takes from outside itself."""
        return list(self.map(Block.survey)), self._leaves

    def map(self, function: Callable[..., Result], *arguments: object) -> Iterator[Result]:
        """Yield `function(block, *arguments)` for each block, computed where the block is."""
        client = _current_client(self._name)
        if client is self._client and any(block.status == "error" for block in self._blocks):
            # Dask remembers an error while anything depends on it, though its cause may pass.
            client.cancel(self._blocks)
        if client is not self._client or any(block.cancelled() for block in self._blocks):
            self._blocks, self._client = client.compute(self._tasks()), client
        # Each pass is a group of its own; Dask ignores locality in a group that keeps growing.
        group = f"block_{function.__name__}-{uuid.uuid4().hex}"
        keys = [(group, place) for place in range(self.count)]
        repeated = [[argument] * self.count for argument in arguments]
        results: list[Result] = client.gather(
            client.map(function, self._blocks, *repeated, key=keys)
        )
        return iter(results)

    def _tasks(self) -> list[Any]:
        build = dask.delayed(self._build, traverse=False)
        chunks = zip(*(array.to_delayed().ravel() for array in self._arrays), strict=True)
        names = [name for name, _ in row_ranges(self._name, self._arrays[0].chunks[0])]
        group = f"block-{uuid.uuid4().hex}"
        return [
            dask.delayed(Block)(build, name, list(own), slice(None), dask_key_name=(group, place))
            for place, (name, own) in enumerate(zip(names, chunks, strict=True))
        ]


class _Shipped:
    """A pickled `build`. Each call unpickles it, so blocks on one worker share no Parameter."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __call__(self, *arrays: Matrix) -> cp.Expression:
        build: Callable[..., cp.Expression] = pickle.loads(self._pickled)
        return build(*arrays)


class _LeafPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the Variables and Parameters that it sends, of which workers know only the ids."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.leaves: dict[int, cp.Variable | cp.Parameter] = {}

    def persistent_id(self, value: object) -> None:
        if isinstance(value, cp.Variable | cp.Parameter):
            self.leaves[value.id] = value


def _current_client(name: str) -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError) as error:
        raise RuntimeError(
            f"{name} has Dask arrays, but no distributed.Client is running. Start one with "
            "Client(), or pass NumPy arrays or memory maps to stream them on this machine."
        ) from error


def with_known_rows(array: da.Array) -> da.Array:
    """A Dask array that was filtered does not know its shape until it has been computed."""
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _aligned(arrays: Sequence[Matrix], block_rows: int | None) -> list[da.Array]:
    """Chunk all by the rows of the largest Dask array, so that the least data moves."""
    largest = max((a for a in arrays if isinstance(a, da.Array)), key=lambda array: array.nbytes)
    rows = block_rows or tuple(count for count in largest.chunks[0] if count)
    return [
        array.rechunk(chunks)
        if isinstance(array, da.Array)
        else da.from_array(array, chunks, name=False, asarray=False)
        for array in arrays
        for chunks in [(rows, *[-1] * (array.ndim - 1))]
    ]
