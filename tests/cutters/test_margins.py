import numpy as np
import pytest
import torch

from tests.cutters import reference
from tests.optional import cp
from torchfb.cutters._margins import least_norm_svm


def signed_rows(rows, features):
    x = torch.randn(rows, features).double() / features**0.5
    return x * (x[:, :1] + 0.1 * torch.randn(rows, 1)).sign()


def test_iterates_match_the_explicit_half_spaces(device):
    rows, scale, seen = signed_rows(90, 6), 0.5 + torch.rand(90).double(), []
    on_device = rows.to(device), scale.to(device)
    with torch.device("meta"):
        result = least_norm_svm(*on_device, tol=0, max_iter=15, callback=seen.append, step_scale=0.5)
    A = -np.block([[rows.numpy(), np.diag(scale)], [np.zeros((90, 6)), np.eye(90)]])
    b = -np.repeat([1.0, 0.0], 90)
    expected = reference.iterates(lambda x: x, np.zeros(96), reference.half_spaces(A, b), 15, beta=0.5)
    np.testing.assert_allclose(torch.stack([iterate.x for iterate in seen]).cpu(), expected, atol=1e-9)
    assert result.violation == pytest.approx(max((A @ expected[-1] - b).max(), 0), abs=1e-9)


def test_the_cyclic_method_takes_one_margin_at_a_time():
    rows = signed_rows(4, 3)
    found = least_norm_svm(rows, 0.7, method="cyclic_descent", tol=0, max_iter=4).x
    x = np.zeros(7)
    for k, cut in enumerate(reference.half_spaces(-np.hstack([rows, 0.7 * np.eye(4)]), -np.ones(4)), 1):
        x = cut(x - 1.9 / (k + 1) * x)
    np.testing.assert_allclose(found, x, atol=1e-12)


def test_the_limit_is_the_squared_hinge_solution():
    rows, w, C = signed_rows(12, 4), cp.Variable(4), 0.125
    cost = cp.sum_squares(w) / 2 + C * cp.sum_squares(cp.pos(1 - rows.numpy() @ w))
    cp.Problem(cp.Minimize(cost)).solve()
    result = least_norm_svm(rows, (2 * C) ** -0.5, tol=0, max_iter=1000)
    np.testing.assert_allclose(result.x[:4], w.value, atol=1e-2)
    assert result.objective == pytest.approx(cost.value, rel=1e-2)


def test_an_overflowing_cell_is_refused():
    rows = signed_rows(5, 2)
    rows[3, 1] = 1e200
    with pytest.raises(ValueError, match="row 3"):
        least_norm_svm(rows, 1.0)
