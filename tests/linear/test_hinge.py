import pytest
import torch

from torchfb import LinearSVM
from torchfb.linear._hinge.rows import dot_rows, sum_rows


@pytest.mark.parametrize("features", [30, 200])
@pytest.mark.parametrize("seed", range(3))
def test_float32_rows_with_a_large_mean_take_about_as_many_steps_as_float64(seed, features):
    torch.manual_seed(seed)
    x = torch.randn(4 * features, features)
    y, x = (x[:, 0] + torch.randn(len(x)) > 0).long(), x + 2e4
    single, double = (LinearSVM(features, bias=False).fit(rows, y, tol=1e-4) for rows in (x, x.double()))
    assert single.iterations <= double.iterations + 3
    assert single.objective == pytest.approx(double.objective, rel=1e-4)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("vectors", [(1,), (5,)])
@pytest.mark.parametrize("stride", [1, 2])
def test_products_shared_among_threads_are_the_plain_ones(threads, vectors, stride, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    rows = torch.randn(4001 * stride, 150, dtype=torch.float64)[::stride]
    v, u = (torch.randn(*vectors, size, dtype=torch.float64) for size in (150, 4001))
    torch.testing.assert_close(dot_rows(v, rows), v @ rows.T)
    torch.testing.assert_close(sum_rows(u, rows), u @ rows)
