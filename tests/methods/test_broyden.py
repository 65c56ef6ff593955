"""The self-scaled Broyden method, beside its formulas with a plain dense matrix."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.methods.common import H, T, squares, trajectory, zeros
from torchfb import methods, minimize, prox
from torchfb.methods._inverse_hessian import InverseHessian, Update


def dense_update(H, s, y, is_first):
    sy, Hy = s @ y, H @ y
    b, h = s @ np.linalg.solve(H, s) / sy, y @ Hy / sy
    a = b * h - 1
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    root = abs(sigma) ** (1 / (1 - len(s)))
    tau = min(min(1, 1 / b) * root, sigma) if theta <= 0 else min(1, 1 / b) * min(root, 1 / theta)
    v = np.sqrt(y @ Hy) * (s / sy - Hy / (y @ Hy))
    bracket = H - np.outer(Hy, Hy) / (y @ Hy) + (1 - theta) / sigma * np.outer(v, v)
    return bracket / (h if is_first else tau) + np.outer(s, s) / sy


def rosenbrock(x):
    return (10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def gradient(x):
    return torch.func.grad(rosenbrock)(torch.tensor(x)).numpy()


@pytest.mark.parametrize(("size", "iterations"), [(3, 8), (40, 70), (200, 100)])
def test_each_move_is_along_the_dense_matrix_times_the_gradient(size, iterations):
    start, seen = -torch.linspace(0.5, 1.5, size, dtype=torch.float64), []
    result = minimize(rosenbrock, start, None, "broyden", 0, iterations, seen.append)
    x, H = start.numpy(), np.eye(size) * 0.1 * float(start.norm()) / np.linalg.norm(gradient(start.numpy()))
    for iterate in seen:
        s = iterate.x.numpy() - x
        assert np.linalg.norm(s + iterate.step * H @ gradient(x)) <= 1e-5 * np.linalg.norm(s)
        y = gradient(x + s) - gradient(x)
        H, x = dense_update(H, s, y, iterate is seen[0]) if s @ y > 0 else H * max(iterate.step, 1), x + s
    assert result.iterations == iterations
    assert result.evaluations < 1.5 * iterations + 5


def test_a_full_matrix_keeps_to_its_room_and_to_its_most_altered_directions():
    size, room, random = 100, 2500, np.random.default_rng(0)
    curvatures = np.r_[1e-4, 1e3, random.uniform(0.9, 1.1, size - 2)]
    matrix = InverseHessian(torch.ones(size, dtype=torch.float64))
    for index in range(60):
        s = np.eye(size)[index] if index < 2 else np.r_[0, 0, random.normal(size=size - 2)]
        matrix = matrix.with_room(room)
        y, dense = curvatures * s, torch.stack([matrix.times(e) for e in torch.eye(size).double()]).numpy()
        assert np.linalg.eigvalsh(dense)[0] > 0
        sy, Hy = s @ y, dense @ y
        middle = np.array([[(1 + y @ Hy / sy) / sy, -1 / sy], [-1 / sy, 0]])  # BFGS
        matrix = matrix.updated(Update(1.0, middle, np.ones(2)), torch.tensor(np.stack([s, Hy])))
        assert sum(map(torch.numel, (matrix.base, *matrix.rows, *matrix.weights))) <= room
        assert_close(matrix.times(torch.tensor(y)), torch.tensor(s))
    np.testing.assert_allclose(np.diag(dense)[:2], [1e4, 1e-3])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_ridge_is_part_of_the_smooth_term(dtype, device):
    start = zeros(3).to(device, dtype), zeros(5).to(device, dtype)
    result = minimize(lambda x: squares(torch.cat(x)), start, (prox.SquaredL2(2.0), None), "broyden")
    wanted = torch.linalg.solve(H.T @ H + 2 * (torch.arange(8) < 3).diag(), H.T @ T)
    assert result.converged
    assert_close(torch.cat(result.x).cpu().double(), wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("size", "penalty", "is_broyden"),
    [
        (8, None, True),
        (8, prox.ElasticNet(0, 0.1), True),
        (8, prox.L1(0.1), False),
        (8, prox.NonNegative(), False),
        (2**15, None, True),
        (2**15 + 1, None, False),
    ],
)
def test_auto_takes_it_for_a_smooth_objective_that_is_not_too_large(size, penalty, is_broyden):
    auto, broyden, lbfgs = (
        trajectory(name, 4, lambda x: squares(x[:8]), zeros(size), penalty)
        for name in ("auto", "broyden", "quasi_newton")
    )
    assert auto.equal(broyden)
    assert auto.equal(lbfgs) != is_broyden


def test_without_float64_it_takes_the_steps_of_lbfgs(simulator):
    rows, targets = H.float().to(simulator.device), T.float().to(simulator.device)
    with simulator.no_float64():
        assert minimize(
            lambda x: (rows @ x - targets).square().sum(), 0 * rows[0], method="broyden"
        ).converged


def test_a_limit_on_memory_must_be_a_count():
    with pytest.raises(ValueError, match="megabytes"):
        methods.Broyden(megabytes=0)
