import numpy as np
import pytest
import torch

from torchfb.linear._hinge.direction import Directions
from torchfb.linear._hinge.rows import HingeRows

WIDTH = 300  # which allows 12 rounds


def check_direction(rows, gradient):
    directions = Directions(HingeRows(rows, False, None), torch.full((len(rows),), 0.5).double())
    active, index = torch.ones(1, len(rows), dtype=torch.bool), torch.arange(len(rows))
    (found,) = directions.solve(np.arange(1), active, index, rows, gradient[None], False, np.array([0.02]))
    hessian = torch.eye(WIDTH) + rows.double().T @ rows.double()
    assert (hessian @ found + gradient).norm() <= 0.02 * gradient.norm()


@pytest.fixture
def factored(monkeypatch):
    sizes, real = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a, **k: sizes.append(a.shape[-1]) or real(a, **k))
    return sizes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("stiff", [0, 1, 40])
def test_a_few_stiff_directions_cost_no_extra_rounds(stiff, dtype, factored):
    scales = torch.cat([torch.logspace(0, -1, stiff), torch.full((WIDTH - stiff,), 0.02)])
    rows = (torch.randn(2000, WIDTH) * scales @ torch.linalg.qr(torch.randn(WIDTH, WIDTH))[0]).to(dtype)
    check_direction(rows, torch.randn(WIDTH, dtype=torch.float64))
    assert not factored


def test_they_give_way_to_the_hessian_where_many_directions_are_stiff(factored):
    rows = torch.randn(2000, WIDTH) * torch.logspace(2, -2, WIDTH)
    check_direction(rows, torch.randn(WIDTH, dtype=torch.float64))
    assert factored == [WIDTH]
