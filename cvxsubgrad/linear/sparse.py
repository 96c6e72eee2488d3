"""SciPy's sparse arrays: their type, as far as this package uses one, and a quick way to make them.

SciPy checks each new array for about as long as a product with 10,000 coefficients takes. A short
solve makes thousands, all from arrays that are right already.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, cast, overload

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

if TYPE_CHECKING:
    from typing import Any

    from numpy.typing import NDArray
    from typing_extensions import TypeIs

    Array: TypeAlias = NDArray[Any]
    Index: TypeAlias = slice | Array | list[int]


class Sparse(Protocol):
    """Compressed by rows, unless it is a transpose or says otherwise."""

    data: Array
    indices: Array
    indptr: Array
    nnz: int
    ndim: int
    format: str
    shape: tuple[int, int]
    dtype: np.dtype[np.floating]
    T: Sparse

    @overload
    def __matmul__(self, other: Sparse) -> Sparse: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __rmatmul__(self, other: Array) -> Array: ...
    @overload
    def __add__(self, other: Sparse) -> Sparse: ...
    @overload
    def __add__(self, other: Array) -> Array: ...
    def __radd__(self, other: Array) -> Array: ...
    @overload
    def __sub__(self, other: Sparse) -> Sparse: ...
    @overload
    def __sub__(self, other: Array) -> Array: ...
    def __rsub__(self, other: Array) -> Array: ...
    def __mul__(self, other: Sparse | Array | float) -> Sparse: ...
    def __rmul__(self, other: Array | float) -> Sparse: ...
    def __truediv__(self, other: Array | float) -> Sparse: ...
    def __ne__(self, other: object) -> Sparse: ...  # type: ignore[override]
    def __neg__(self) -> Sparse: ...
    def __abs__(self) -> Sparse: ...
    def __getitem__(self, index: Index | tuple[Index, Index]) -> Sparse: ...
    def dot(self, other: Array) -> Array: ...
    def sum(self, axis: int | None = None) -> Array: ...
    @overload
    def max(self) -> float: ...
    @overload
    def max(self, axis: int) -> Sparse: ...
    def power(self, exponent: int) -> Sparse: ...
    def diagonal(self) -> Array: ...
    def astype(self, dtype: DTypeLike, copy: bool = True) -> Sparse: ...
    def copy(self) -> Sparse: ...
    def reshape(self, shape: tuple[int, int]) -> Sparse: ...
    def resize(self, shape: tuple[int, int]) -> None: ...
    def count_nonzero(self) -> int: ...
    def eliminate_zeros(self) -> None: ...
    def sum_duplicates(self) -> None: ...
    def toarray(self) -> Array: ...
    def tocsr(self) -> Sparse: ...
    def tocsc(self) -> Sparse: ...


class _Unchecked:
    """Takes `(data, indices, indptr)` as they are, also when SciPy's own operations give them."""

    def __init__(
        self, source: object, shape: object = None, dtype: object = None, copy: bool = False
    ) -> None:
        if type(source) is type(self) and shape is None:  # as each product makes of its factor
            other = cast(Sparse, source)
            source, shape = (other.data, other.indices, other.indptr), other.shape
        if _LIKE_SCIPY and not copy and type(source) is type(shape) is tuple and len(source) == 3:
            (data, indices, starts), (height, width) = source, cast("tuple[int, int]", shape)
            if (dtype is None or dtype == data.dtype) and len(data) == starts[-1]:
                if indices.dtype != starts.dtype or max(height, width) > _LARGEST_SHORT:
                    indices, starts = (own.astype(np.int64, copy=False) for own in source[1:])
                self.data, self.indices, self.indptr = data, indices, starts
                self._shape, self.maxprint = (int(height), int(width)), 50
                return
        super().__init__(source, shape, dtype, copy)  # type: ignore[call-arg]

    @property
    def nnz(self) -> int:
        return int(self.indptr[-1])

    def _get_index_dtype(
        self, arrays: Sequence[Array] = (), maxval: int | None = None, check_contents: bool = False
    ) -> type:
        """What SciPy's own method answers, in a tenth of its time."""
        given = (arrays,) if isinstance(arrays, np.ndarray) else arrays
        short = all(np.asarray(each).dtype == np.int32 for each in given)
        return np.int32 if short and (maxval or 0) <= _LARGEST_SHORT else np.int64


class _ByRows(_Unchecked, sp.csr_array):  # type: ignore[misc]
    def transpose(self, axes: object = None, copy: bool = False) -> object:
        return _ByColumns((self.data, self.indices, self.indptr), self.shape[::-1], copy=copy)


class _ByColumns(_Unchecked, sp.csc_array):  # type: ignore[misc]
    def transpose(self, axes: object = None, copy: bool = False) -> object:
        return _ByRows((self.data, self.indices, self.indptr), self.shape[::-1], copy=copy)


#: Whether SciPy's arrays hold just what `_Unchecked` sets. If not, SciPy's own checks are used.
_LIKE_SCIPY = set(vars(sp.csr_array((1, 1)))) == {"data", "indices", "indptr", "_shape", "maxprint"}
#: Up to this many coefficients, NumPy has copied them before SciPy has checked its arguments.
_FEW_ENTRIES = 10_000
_LARGEST_SHORT = int(np.iinfo(np.int32).max)


def csr(source: object, shape: tuple[int, ...] | None = None) -> Sparse:
    """Return `scipy.sparse.csr_array(source, shape)`, which may be the source itself."""
    if type(source) is _ByRows:
        return cast(Sparse, source)
    if type(source) is np.ndarray and source.ndim == 2 and 0 < source.size <= _LARGEST_SHORT:
        used, shape = source != 0, source.shape
        starts = np.zeros(len(source) + 1, np.int32)
        np.cumsum(used.sum(axis=1), out=starts[1:])
        columns = np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape)
        source = (source[used], columns[used], starts)
    elif is_sparse(source) and source.ndim == 2:
        rows = source.tocsr()
        source, shape = (rows.data, rows.indices, rows.indptr), rows.shape
    return cast(Sparse, _ByRows(source, shape))


def empty(height: int, width: int) -> Sparse:
    """Return a matrix with no coefficients."""
    starts = np.zeros(height + 1, np.int32)
    return csr((np.zeros(0), starts[:0], starts), (height, width))


def stacked(matrices: Sequence[Sparse]) -> Sparse:
    """Put CSR matrices one below the other."""
    if sum(matrix.nnz for matrix in matrices) > _LARGEST_SHORT:
        return csr(sp.vstack(matrices, format="csr"))
    starts, count = [np.zeros(1, np.int32)], 0
    for matrix in matrices:
        starts.append(matrix.indptr[1:] + count)
        count += matrix.nnz
    data = np.concatenate([matrix.data for matrix in matrices])
    columns, ends = np.concatenate([matrix.indices for matrix in matrices]), np.concatenate(starts)
    return csr((data, columns, ends), (len(ends) - 1, matrices[0].shape[1]))


def row_lengths(matrix: Sparse) -> Array:
    """Count the stored coefficients of each row of a CSR matrix."""
    return np.subtract(matrix.indptr[1:], matrix.indptr[:-1])


def rows_at(matrix: Sparse, rows: Array) -> Sparse:
    """Return these rows of a CSR matrix."""
    if not len(rows):
        return empty(0, matrix.shape[1])
    lengths, starts = row_lengths(matrix)[rows], np.zeros(len(rows) + 1, dtype=int)
    if np.cumsum(lengths, out=starts[1:]).max(initial=0) > _FEW_ENTRIES:
        return matrix[rows]
    places = np.arange(starts[-1]) + (matrix.indptr[rows] - starts[:-1]).repeat(lengths)
    return csr((matrix.data[places], matrix.indices[places], starts), (len(rows), matrix.shape[1]))


def entries_where(matrix: Sparse, chosen: Array) -> Sparse:
    """Return a CSR matrix with only the stored coefficients that are marked."""
    places = np.flatnonzero(chosen)
    before = np.zeros(len(chosen) + 1, matrix.indptr.dtype)
    np.cumsum(chosen, out=before[1:])
    return csr((matrix.data[places], matrix.indices[places], before[matrix.indptr]), matrix.shape)


class Triplets(NamedTuple):
    """The stored coefficients of a matrix, row by row."""

    row: Array
    col: Array
    data: Array


def triplets(matrix: Sparse) -> Triplets:
    """Return those of a CSR matrix. They share its memory."""
    rows = np.arange(matrix.shape[0]).repeat(row_lengths(matrix))
    return Triplets(rows, matrix.indices, matrix.data)


def diagonal_matrix(entries: Array) -> Sparse:
    """Return the square matrix with this diagonal."""
    used = np.flatnonzero(entries)
    starts = np.append(0, np.cumsum(entries != 0))
    return csr((entries[used], used, starts), (len(entries), len(entries)))


def is_sparse(value: object) -> TypeIs[Sparse]:
    """Return whether this is a SciPy sparse array or matrix."""
    kind = type(value)
    return kind is _ByRows or (kind not in (np.ndarray, float, tuple) and sp.issparse(value))
