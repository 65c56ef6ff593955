import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from sklearn.metrics import mean_tweedie_deviance
from torch.nn import functional
from torch.testing import assert_close

from torchfb import losses

TORCH = {
    "squared": functional.mse_loss,
    "huber": functional.huber_loss,
    "logistic": functional.binary_cross_entropy_with_logits,
    "softmax": functional.cross_entropy,
    "poisson": functional.poisson_nll_loss,
    "gamma": lambda z, y, reduction: (z + y / z.exp()).sum(),
    "tweedie": lambda z, y, reduction: (2 * z.exp().sqrt() + 2 * y / z.exp().sqrt()).sum(),
    "negative_binomial": lambda z, y, reduction: ((y + 1) * z.exp().log1p() - y * z).sum(),
}


def sample(name, outputs=3):
    z, y = torch.randn(2, 5, outputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 2
    return z, losses.resolve(name).mean(y)


@pytest.mark.parametrize("name", TORCH)
def test_values_and_derivatives_are_those_of_torchs_loss(name):
    loss, (z, y) = losses.resolve(name), sample(name)

    def reference(z, y=y):
        return TORCH[name](z, y, reduction="sum")

    assert_close(loss.value(z, y).sum(), reference(z))
    assert_close(loss.gradient(z, y), torch.func.grad(reference)(z))
    assert_close(loss.value_and_gradient(z, y), (loss.value(z, y), loss.gradient(z, y)))
    d, v = loss.curvature(z, y), loss.coupling(z, y)
    for row in range(len(z)):
        hessian = d[row].diag() - (0 if v is None else v[row].outer(v[row]))
        assert_close(hessian, torch.autograd.functional.hessian(lambda u, i=row: reference(u, y[i]), z[row]))


@pytest.mark.parametrize(
    "name", [*sorted(TORCH.keys() - {"softmax"}), losses.Tweedie(1.1), losses.NegativeBinomial(7)], ids=str
)
@pytest.mark.parametrize("share", [0.0, 0.4, 1.0])
def test_the_conjugate_is_the_supremum(name, share):
    loss, (z, y) = losses.resolve(name), sample(name, 1)
    r = share * loss.gradient(z, y)
    for row, found in enumerate(loss.conjugate(r, y)):
        lowest = minimize_scalar(
            lambda u, i=row: float(loss.value(torch.tensor([[u]]), y[i, None]) - r[i] * u),
            bounds=(-20, 20),
            options={"xatol": 1e-9},
        )
        assert float(found) == pytest.approx(-lowest.fun, abs=1e-7)


@pytest.mark.parametrize("name", TORCH)
def test_fenchels_equality_holds_and_the_start_inverts_the_mean(name):
    loss, (z, y) = losses.resolve(name), sample(name)
    r = loss.gradient(z, y)
    assert_close(loss.value(z, y) + loss.conjugate(r, y), (r * z).sum(1))
    assert_close(loss.mean(loss.start(y[0])), y[0])


@pytest.mark.parametrize("name", ["logistic", "softmax"])
def test_huge_predictors_stay_finite(name):
    loss, z, y = losses.resolve(name), torch.tensor([[1e4, -1e4]]), torch.tensor([[0.0, 1.0]])
    assert loss.value(z, y).item() == 2e4
    assert loss.conjugate(loss.gradient(z, y), y).item() == 0


def test_a_loss_with_only_a_value_is_differentiated_by_autograd():
    class LogCosh(losses.Loss):
        def value(self, z, y):
            return (z - y).cosh().log().sum(1)

    z, y = sample("squared")
    with torch.no_grad():
        assert_close(LogCosh().gradient(z, y), (z - y).tanh())
        assert_close(LogCosh().curvature(z, y), (z - y).cosh() ** -2)
    assert LogCosh().name == "log_cosh"


def test_losses_are_plain_settings():
    assert pickle.loads(pickle.dumps(losses.Huber(np.float32(2)))) == losses.Huber(2.0)
    assert [losses.resolve(name).name for name in losses.NAMES] == list(losses.NAMES)
    with pytest.raises(ValueError, match="delta"):
        losses.Huber(0)
    with pytest.raises(ValueError, match="one of squared, logistic"):
        losses.resolve("hinge")
    with pytest.raises(TypeError, match=r"losses\.Loss"):
        losses.resolve(torch.nn.MSELoss())


@pytest.mark.parametrize("power", [1.001, 1.2, 1.5, 1.9, 1.999])
def test_tweedies_conjugate_holds_at_zeros_and_extremes(power):
    loss, sizes = losses.Tweedie(power), torch.logspace(-8, 8, 9, dtype=torch.float64)
    y, mean = torch.cartesian_prod(functional.pad(sizes, (1, 0)), sizes).T[:, :, None]
    r = loss.gradient(z := mean.log(), y)
    error = loss.value(z, y) + loss.conjugate(r, y) - (r * z).sum(1)
    assert (error.abs() <= 1e-10 * loss.value(z, y)).all()


@pytest.mark.parametrize(("loss", "power"), [(losses.Tweedie(1.3), 1.3), (losses.Gamma(), 2)])
def test_deviances_of_amounts_are_scikit_learns(loss, power):
    y, z = torch.tensor([[0.5 * (power == 2), 1.0, 4.0], [0.3, -1.0, 2.0]], dtype=torch.float64)[:, :, None]
    assert float(loss.deviance(z, y).mean()) == pytest.approx(mean_tweedie_deviance(y, z.exp(), power=power))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        *((lambda p=p: losses.Tweedie(p), "power must lie.*Poisson.*Gamma") for p in (0.5, 1, 2, np.nan)),
        (lambda: losses.NegativeBinomial(0), "theta"),
        (lambda: losses.Cox("exact"), "ties must be"),
        (lambda: losses.Gamma().check(torch.zeros(1, 1)), "above zero.*Tweedie"),
        (lambda: losses.Tweedie().check(-torch.ones(1, 1)), "Tweedie.*holds -1"),
    ],
)
def test_bad_settings_and_targets_are_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_deviances_are_scikit_learns():
    y, z = torch.tensor([[0.0], [1.0], [4.0]]).double(), torch.tensor([[0.3], [-1.0], [2.0]]).double()
    assert float(losses.Poisson().deviance(z, y).mean()) == pytest.approx(
        mean_tweedie_deviance(y, z.exp(), power=1)
    )
    assert float(losses.Squared().deviance(z, y).mean()) == pytest.approx(
        mean_tweedie_deviance(y, z, power=0)
    )
