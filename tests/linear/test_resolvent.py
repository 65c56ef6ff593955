import pytest
import torch

import torchfb
from tests.linear.reference import gap, lam_max, regression
from torchfb.linear._quadratic.douglas_rachford import Resolvent
from torchfb.linear._quadratic.squared_error import Quadratic
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import Statistics


@pytest.mark.parametrize("rho", [[1.0, 2.0, 4.0], [0.01, 2.0, 400.0], [1e-4, 1e-4, 1e-4]])
def test_it_solves_its_system_through_retuning_and_dropping(rho):
    H, T = regression(200, 110, 3)
    quadratic, rho = Quadratic.of(Statistics.of(Rows(H, T)), False), H.new_tensor(rho)[:, None]
    resolvent, H = Resolvent(quadratic), H / quadratic.scale
    for turn in range(8):
        rho = resolvent.tune(1.5 * (rho[::2] if turn == 2 else rho))
        v = torch.randn(len(rho), 110, dtype=H.dtype)
        x = torch.linalg.solve(torch.eye(110) + 2 * H.T @ H / rho[:, None], v)
        assert (resolvent(v) - x).norm() <= (
            1e-9 if turn == 7 else 1e-3
        ) * x.norm()  # float32 factors at first


def test_a_rho_that_round_off_hides_still_gives_a_contraction():
    H, T = regression(60, 110, 1)
    resolvent = Resolvent(Quadratic.of(Statistics.of(Rows(H, T)), False))
    resolvent.tune(H.new_tensor([[1e-30]]))
    assert resolvent(H[:1]).norm() <= H[0].norm()


@pytest.mark.parametrize("ratio", [1e-2, 1e-6])
@pytest.mark.parametrize("decades", [0, 3])
def test_collinear_columns_are_certified_with_one_shared_rho(decades, ratio, device):
    x, T = regression(400, 4, 3)
    H = torchfb.ELMHead(4, 150, 3, seed=0).double().features(x) * torch.logspace(-decades, decades, 150)
    lam = ratio * lam_max(H, T)
    with torch.device("meta"):
        result = torchfb.lasso(H.to(device), T.to(device), lam)
    assert gap(H, T, result.x, lam) <= 1e-6
