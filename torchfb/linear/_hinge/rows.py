"""The SVM's rows in the coordinates that its Newton step works in."""

from __future__ import annotations

import torch
from torch import Tensor

from torchfb._support.distributed import ProcessGroup, total
from torchfb.linear._rows.matrix import cast_times, is_sparse, take_rows
from torchfb.linear._tuning import THREADED_ELEMENTS

_CAST_ELEMENTS = 2**18  # cast at once, within the cache


def dot_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """``vectors @ rows.T``, for a few vectors."""
    if (blocks := _row_blocks(rows)) is None:
        return vectors @ rows.T
    products = torch.bmm(vectors.expand(len(blocks), *vectors.shape), blocks.mT)
    products = products.transpose(0, 1).reshape(*vectors.shape[:-1], -1)
    return torch.cat([products, vectors @ rows[products.shape[-1] :].T], dim=-1)


def sum_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """``weights @ rows``, for a few vectors of weights."""
    if (blocks := _row_blocks(rows)) is None:
        return weights @ rows
    count, size, _ = blocks.shape
    sums = torch.bmm(weights[..., : count * size].reshape(-1, count, size).transpose(0, 1), blocks).sum(0)
    return sums.view(*weights.shape[:-1], -1) + weights[..., count * size :] @ rows[count * size :]


def _row_blocks(rows: Tensor) -> Tensor | None:
    """Equal blocks of rows, one for each thread, without the remainder; None if that would not be faster.

    On AMD processors MKL runs a matrix–vector product in one thread, but a batched product in several.
    """
    threads = torch.get_num_threads()
    if threads == 1 or not rows.is_cpu or is_sparse(rows) or rows.numel() < THREADED_ELEMENTS:
        return None
    return rows[: len(rows) // threads * threads].unflatten(0, (threads, -1))


class HingeRows:
    """The rows, with a last coordinate of 1 if there is an intercept. Dense ones are then centred too.

    Dense rows with more features than rows are expressed in an orthonormal basis of their own span, which
    holds the solution. Weights are float64; products with the rows are formed in the ``dtype`` asked for.

    Attributes:
        mean: What is taken from each row.
        dtype: The dtype of the rows.
        width: The number of coordinates, the intercept's included.
        penalised: 1 for each coordinate but the intercept's, which has 0.
    """

    def __init__(self, x: Tensor, intercept: bool, group: ProcessGroup) -> None:
        (rows, features), self.has_intercept, self.group = x.shape, intercept, group
        self.mean = self._centre = torch.zeros(features, dtype=torch.float64, device=x.device)
        self._rows, self._basis = x.double() if is_sparse(x) else x, None
        if intercept and not is_sparse(x):  # any point near the data would do; this one is exact in x's dtype
            sums = total(torch.cat([x.sum(0), x.new_tensor([rows])]).double(), group)
            self.mean = self._centre = (sums[:-1] / sums[-1]).to(x.dtype).double()
        if features > rows and group is None and not is_sparse(x):
            self._basis, triangle = torch.linalg.qr((x - self.mean).T)
            self._rows, self._centre = triangle.T, torch.zeros_like(triangle[0])
        self._space = self.mean.new_empty(0, dtype=torch.uint8)
        self.dtype, self._features = self._rows.dtype, self._rows.shape[1]
        self.width = self._features + intercept
        self.penalised = (torch.arange(self.width, device=x.device) < self._features).double()
        if intercept and is_sparse(x):  # only the coordinate form can be concatenated
            ones = self.mean.new_ones(rows, 1).to_sparse_coo()
            self._rows = torch.cat([self._rows.to_sparse_coo(), ones], dim=1).to_sparse_csr()

    def outputs(self, weights: Tensor, dtype: torch.dtype) -> Tensor:
        """⟨xᵢ, w⟩ + b for every row i and each row of ``weights``, in one pass over the data."""
        if is_sparse(self._rows):
            return (self._rows @ weights.T).T
        slopes = weights[:, : self._features].to(dtype)
        offset = weights[:, self._features :].sum(1) - slopes.double() @ self._centre
        products = dot_rows(slopes, self._rows) if dtype == self.dtype else cast_times(self._rows, slopes.T).T
        return products.double().contiguous() + offset[:, None]

    def take(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """The rows at the increasing positions ``index``: read-only, and overwritten by the next call."""
        if is_sparse(self._rows):
            return take_rows(self._rows, index)
        as_stored = dtype == self.dtype and not self.has_intercept
        if as_stored and len(index) == len(self._rows):
            return self._rows
        size = len(index) * self.width * dtype.itemsize
        if len(self._space) < size:  # fresh pages cost more than the copy into them
            self._space = self._space.new_empty(len(self._rows) * self.width * dtype.itemsize)
        rows = self._space[:size].view(dtype).view(len(index), self.width)
        if as_stored:
            return torch.index_select(self._rows, 0, index, out=rows)
        step, centre = 1 + _CAST_ELEMENTS // self.width, self._centre.to(dtype)
        rows[:, self._features :] = 1
        for part, positions in zip(rows.split(step), index.split(step), strict=True):
            part[:, : self._features].copy_(self._rows.index_select(0, positions)).sub_(centre)
        return rows

    def coefficients(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """w, with shape (features, classifiers), and the intercepts for the user's rows."""
        slopes = weights[:, : self._features].T
        w = slopes if self._basis is None else self._basis @ slopes
        return w, weights[:, self._features :].sum(1) - self.mean @ w

    def change(self, w: Tensor, intercept: Tensor) -> Tensor:
        """The inverse of :meth:`coefficients`, for a change of them."""
        slopes = w if self._basis is None else self._basis.T @ w
        return torch.cat([slopes, (intercept + self.mean @ w)[None]]).T[:, : self.width]
