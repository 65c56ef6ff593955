"""Rows that are read a chunk at a time, and never copied whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

MANY_ENTRIES = 2**24  # float32 numbers in the rows and in a solver's arrays of (rows, outputs)
MANY_ROWS = 8192
_PER_OUTPUT = 24  # such numbers for each row and output: a dozen arrays of float64
_KEPT = 2**21  # entries, up to which a copy costs little memory and spares their conversion in each pass


def are_many(rows: int, columns: int, outputs: int = 0) -> bool:
    """Whether dense rows of this size are read in chunks."""
    return rows >= max(MANY_ROWS, columns) and rows * (columns + _PER_OUTPUT * outputs) >= MANY_ENTRIES


@dataclass(frozen=True, eq=False)
class LazyRows:
    """``convert(source[places]) @ basis``. It stands in for a dense matrix, of which slicing reads some rows.

    Attributes:
        source: May be memory-mapped, in any dtype, and on the host.
        device: Where the rows are read to.
        dtype: That of the converted rows.
        width: Their number of columns.
        convert: Treats each row alone, and leaves its argument as it is.
        places: Those of the rows in ``source``, on its device; None for all.
        basis: A square matrix, or its diagonal. A product can apply it to the coefficients instead.
    """

    source: Tensor
    device: torch.device
    dtype: torch.dtype
    width: int
    convert: Callable[[Tensor], Tensor] = lambda rows: rows
    places: Tensor | None = None
    basis: Tensor | None = None

    layout = torch.strided

    @staticmethod
    def of(x: Any, device: torch.device | None = None) -> LazyRows:
        """The rows of a matrix, or a column of a vector's entries; ``x`` itself if it is lazy already."""
        if isinstance(x, LazyRows):
            return x
        return LazyRows(x.detach(), device or x.device, x.dtype, x.shape[1:].numel())

    def __len__(self) -> int:
        return len(self.source if self.places is None else self.places)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def numel(self) -> int:
        return len(self) * self.width

    def __getitem__(self, span: slice) -> Tensor:
        rows = self.before_basis(span)
        if self.basis is None:
            return rows
        return (rows * self.basis if self.basis.ndim == 1 else rows @ self.basis.to(rows.dtype)).to(
            rows.dtype
        )

    def before_basis(self, span: slice) -> Tensor:
        """Those rows, converted."""
        return self.convert(self.unconverted(span))

    def unconverted(self, span: slice = slice(None)) -> Tensor:
        """Those rows as the source has them."""
        rows = self.source[span] if self.places is None else self.source.index_select(0, self.places[span])
        return rows.to(self.device)

    def take(self, index: Tensor | slice) -> LazyRows:
        """The rows at the positions ``index``."""
        places = torch.arange(len(self), device=self.source.device) if self.places is None else self.places
        return replace(self, places=places[index if isinstance(index, slice) else index.to(places.device)])

    def then(
        self, function: Callable[[Tensor], Tensor], dtype: torch.dtype, width: int | None = None
    ) -> LazyRows:
        """These rows after ``function``, which gives that dtype and width."""
        whole = replace(self, places=None)

        def convert(rows: Tensor) -> Tensor:
            return function(whole.convert(rows) if whole.basis is None else replace(whole, source=rows)[:])

        return replace(
            self, dtype=dtype, width=self.width if width is None else width, convert=convert, basis=None
        )

    def to(self, dtype: torch.dtype) -> LazyRows:
        """The same rows in ``dtype``."""
        return self if dtype == self.dtype else self.then(lambda rows: rows.to(dtype), dtype)

    def centred(self, mean: Tensor, dtype: torch.dtype) -> LazyRows:
        """The rows less ``mean``, in ``dtype``. They are rounded only afterwards."""
        mean = mean.to(torch.promote_types(self.dtype, dtype))
        return self.then(lambda rows: (rows - mean).to(dtype), dtype)

    def kept_if_few(self) -> LazyRows:
        """The same rows, from a converted copy if that is small."""
        if self.numel() > _KEPT:
            return self
        size = max(1, _KEPT // max(1, self.source.shape[1:].numel()))
        parts = [self.before_basis(slice(first, first + size)) for first in range(0, len(self) or 1, size)]
        return replace(LazyRows.of(torch.cat(parts)), basis=self.basis)


def in_basis(basis: Tensor | None, w: Tensor, transposed: bool = False) -> Tensor:
    """``basis @ w``, or the product with its transpose, for the ``basis`` of some :class:`LazyRows`."""
    if basis is None:
        return w
    return basis[:, None] * w if basis.ndim == 1 else (basis.T if transposed else basis) @ w
