import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from torchfb.linear._rows import matrix as _matrix
from torchfb.linear._rows.matrix import Matrix, as_rows, take_rows


def entries(seed=0, rows=40, columns=9):
    rng = np.random.default_rng(seed)
    x = rng.normal(2, 1, (rows, columns)) * (rng.random((rows, columns)) < 0.4)
    x[3], x[:, 2] = 0, 0
    return torch.tensor(x)


@pytest.fixture(params=["dense", "scipy", "torch"])
def store(request, monkeypatch):
    monkeypatch.setattr(_matrix, "_CHUNK", 100)
    if request.param == "torch":
        monkeypatch.setattr(_matrix, "_through_scipy", lambda x: False)
        monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: False)
    return lambda x: as_rows("x", x if request.param == "dense" else x.to_sparse())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_every_operation_is_that_of_the_centred_dense_matrix(store, dtype, centred, weighted):
    x = entries().to(dtype)
    weights = torch.arange(40.0, dtype=torch.float64) % 3 if weighted else torch.ones(40).double()
    matrix = Matrix(store(x), weights if weighted else None, centred)
    a = x.double() - centred * weights @ x.double() / weights.sum()
    index, scales = torch.tensor([7, 2, 0]), torch.tensor([0.5, 2.0, 3.0]).double()
    part = matrix.columns(index)
    for found, expected in (
        (matrix, a),
        (part, a[:, index]),
        (part.scaled(scales, torch.float64), a[:, index] * scales),
    ):
        w, r = entries(1)[: expected.shape[1]], entries(2)
        gram = expected.T @ (weights[:, None] * expected)
        assert_close(found.times(w), expected @ w)
        assert_close(found.times(w[:, 0]), expected @ w[:, 0])
        assert_close(found.transposed_times(r), expected.T @ (weights[:, None] * r))
        assert_close(found.transposed_times(r[:, 0]), expected.T @ (weights * r[:, 0]))
        assert_close(found.gram(), gram)
        assert_close(found.squared_norms(), gram.diagonal())


def test_rows_are_taken_in_the_order_asked(store):
    for index in (torch.tensor([5, 3, 5, 39]), torch.zeros(0, dtype=torch.long)):
        assert_close(take_rows(store(entries()), index).to_dense(), entries()[index])


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil"])
def test_scipy_matrices_become_csr(form):
    x = as_rows("x", scipy.sparse.coo_matrix(entries().numpy()).asformat(form))
    assert x.layout is torch.sparse_csr
    assert_close(x.to_dense(), entries())


def test_repeated_entries_add_up_and_the_input_stays_as_it_was():
    x = scipy.sparse.csr_array(([1, 2, 4], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert_close(as_rows("x", x).to_dense(), torch.tensor([[2.0, 5.0]]))
    assert x.data.tolist() == [1, 2, 4]


def test_bad_rows_are_refused_with_the_place(store):
    x = entries()
    x[6, 4] = torch.nan
    with pytest.raises(ValueError, match=r"NaN or infinity, first at index \[6, 4\]"):
        store(x)
    with pytest.raises(ValueError, match=r"must be \(rows, columns\)"):
        store(torch.ones(3))
    with pytest.raises(TypeError, match="complex"):
        store(torch.ones(3, 2, dtype=torch.complex64))


@pytest.mark.parametrize("centred", [False, True])
def test_a_sparse_gram_matrix_is_summed_from_dense_chunks_without_mkl(centred, monkeypatch):
    x, weights = torch.randn(50, 4, dtype=torch.float64).relu(), torch.rand(50, dtype=torch.float64)
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: False)
    monkeypatch.setattr(_matrix, "_CHUNK", 32)
    deviations = x - centred * weights @ x / weights.sum()
    found = Matrix(as_rows("x", x.to_sparse()), weights, centred).gram()
    torch.testing.assert_close(found, deviations.T * weights @ deviations)
