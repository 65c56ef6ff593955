"""A user's norm and loss work together everywhere, dense or sparse, with a true gap."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.base import clone
from torch.testing import assert_close

import torchfb
from tests.optional import cp
from torchfb import losses, prox
from torchfb.result import TorchfbWarning
from torchfb.sklearn import ELMRegressor, LinearClassifier, LinearRegressor


class Pairs(prox.Penalty):
    """The sum of the norms of consecutive pairs of rows."""

    def value(self, x):
        return self.norms(x).sum()

    def prox(self, x, step):
        return (
            x.reshape(len(x) // 2, -1) * (1 - step / self.norms(x).clamp(min=1e-300)).clamp(min=0)
        ).view_as(x)

    def dual_norm(self, v):
        return self.norms(v).max()

    def norms(self, x):
        return x.reshape(len(x) // 2, -1).norm(dim=1, keepdim=True)


class Expectile(losses.Loss):
    def value(self, z, y):
        return (torch.where(y > z, 0.8, 0.2) * (z - y) ** 2).sum(1)

    def conjugate(self, r, y):
        return (r * y + r**2 / torch.where(r < 0, 3.2, 0.8)).sum(1)


def rows(count=80, columns=8):
    random = np.random.default_rng(0)
    x = random.normal(size=(count, columns)) * (random.random((count, columns)) < 0.6)
    return torch.tensor(x), torch.tensor(x[:, 0] - 2 * x[:, 1] + random.normal(size=count))


def check(x, y, lam, w, intercept, gap):
    """The reported gap bounds the distance from cvxpy's optimum."""
    v, b = cp.Variable(x.shape[1]), cp.Variable()
    error = x.numpy() @ v + b - y.numpy()
    loss = 0.2 * cp.sum_squares(cp.pos(error)) + 0.8 * cp.sum_squares(cp.neg(error))
    objective = loss + lam * sum(cp.norm(v[i : i + 2]) for i in range(0, x.shape[1], 2))
    null, best = (cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL) for limits in ([v == 0], []))
    v.value, b.value = np.ravel(w), float(intercept.sum())
    assert objective.value - best <= (gap + 1e-8) * null


@pytest.mark.parametrize("form", [lambda x: x, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_they_work_together_in_every_interface(form):
    (x, y), parts = rows(), {"loss": Expectile(), "penalty": Pairs()}
    early = torchfb.glm(form(x), y, **parts, tol=0, max_iter=1, method="accelerated")
    assert early.gap > 1e-4
    check(x, y, 1.0, early.x, early.intercept, early.gap)

    path = torchfb.glm_path(form(x), y, **parts, lams=4)
    assert path.converged
    assert path.x.abs().amax(1)[:2].gt(1e-6).tolist() == [False, True]
    for solution in zip(path.lams.tolist(), path.x, path.intercept, path.gaps, strict=True):
        check(x, y, *solution)

    head = torchfb.LinearHead(8, 1, **parts, seed=0).double()
    result = head.fit(form(x), y)
    assert (result.converged, result.l2) == (True, 0)
    assert result.cv.lams[0] > result.lam > result.cv.lams[-1]
    check(x, y, result.lam, result.x, result.intercept, result.gap)

    estimator = clone(LinearRegressor(**parts)).fit(form(x.numpy()), y.numpy())
    np.testing.assert_allclose(estimator.predict(x.numpy()), head.predict(x), atol=1e-3)


def test_a_violation_for_each_row_lets_the_solver_work_on_a_few_columns(monkeypatch):
    class ByRows(Pairs):
        def violation(self, v):
            return self.norms(v).repeat_interleave(2).view(-1, *[1] * (v.ndim - 1))

    x, y = rows(100, 400)
    sizes, real = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or real(matrix))
    found = torchfb.glm_path(x, y, Expectile(), ByRows(), lams=[15.0])
    assert found.converged
    assert 0 < max(sizes) < 200
    check(x, y, 15.0, found.x, found.intercept, found.gaps[0])


def test_a_penalty_that_is_not_a_norm_needs_only_its_conjugate():
    class Tilted(prox.Penalty):  # it is negative near zero
        def value(self, x):
            return (x**2 - 30 * x).sum()

        def prox(self, x, step):
            return (x + 30 * step) / (1 + 2 * step)

        def conjugate(self, v):
            return ((v + 30) ** 2).sum() / 4

    x, y = rows()
    result = torchfb.glm(x, y, penalty=Tilted(), intercept=False, tol=1e-12)
    assert result.gap <= 1e-12
    assert_close(result.x, torch.linalg.solve(x.T @ x + torch.eye(8), x.T @ y + 15), atol=1e-5, rtol=0)


def test_parts_that_would_give_a_false_gap_are_refused():
    class TooSmall(Pairs):
        def dual_norm(self, v):
            return v.abs().max()

    class Halved(Expectile):
        def conjugate(self, r, y):
            return super().conjugate(r, y) / 2

    class Pinball(losses.Loss):
        def value(self, z, y):
            return torch.maximum(0.9 * (y - z), 0.1 * (z - y)).sum(1)

    for parts, cause in [
        ({"penalty": TooSmall()}, "dual norm"),
        ({"loss": Halved()}, "conjugate"),
        ({"loss": Pinball()}, "smooth"),
    ]:
        with pytest.raises(ValueError, match=cause):
            torchfb.glm(*rows(), **parts)


def test_a_subclass_of_a_built_in_loss_gets_its_own_optimum():
    class Lopsided(losses.Squared):
        value = Expectile.value

    class Smoothed(losses.Softmax):
        def value(self, z, y):
            return super().value(z, 0.7 * y + 0.1)

    x, y = rows()
    head = torchfb.LinearHead(8, 1, Lopsided(), l2=0.0).double()
    assert head.fit(x, y).gap is None
    assert_close(head.bias[0], torchfb.glm(x, y, Expectile()).intercept, atol=1e-4, rtol=0)
    classes, ridge = x[:, :3].argmax(1), prox.SquaredL2(0.1)
    expected = torchfb.glm(x, 0.7 * torch.eye(3).double()[classes] + 0.1, "softmax", ridge, tol=1e-12)
    assert_close(torchfb.glm(x, classes, Smoothed(), ridge).x, expected.x, atol=1e-4, rtol=0)


def test_a_loss_that_couples_its_outputs_is_certified_without_a_curvature_of_its_own():
    class CrossEntropy(losses.Loss):
        targets = "classes"

        def value(self, z, y):
            return z.logsumexp(1) - (z * y).sum(1)

        def conjugate(self, r, y):
            return torch.xlogy(p := (y + r).clamp(min=0), p).sum(1)

    x = rows()[0].numpy()
    y = x[:, :3].argmax(1)
    own, built_in = (
        LinearClassifier(loss=loss, penalty=Pairs(), lam=2.0).fit(x, y) for loss in (CrossEntropy(), "auto")
    )
    assert own.result_.gap <= 1e-6
    np.testing.assert_allclose(own.predict_proba(x), built_in.predict_proba(x), atol=2e-3)


def test_a_hidden_layer_takes_the_norm_and_its_file_warns_that_it_is_code(tmp_path):
    x, y = rows()
    model = ELMRegressor(10, init="scaled", penalty=Pairs()).fit(x.numpy(), y.numpy())
    assert (model.result_.converged, model.result_.l2) == (True, 0)
    with pytest.warns(TorchfbWarning, match="penalty of your own"):
        torchfb.save(model.head_, tmp_path / "head")
    assert_close(torchfb.load(tmp_path / "head")(x), model.head_(x))


def test_a_dual_norm_that_is_wrong_in_one_coordinate_is_refused():
    weights = torch.tensor([100.0, 50] + [100] * 6, dtype=torch.float64)

    class Weighted(prox.Penalty):
        def value(self, x):
            return weights @ x.abs()

        def prox(self, x, step):
            return x.sign() * (x.abs() - step * weights).clamp(min=0)

        def dual_norm(self, v):
            return v.abs().max() / 100

    x = rows()[0]
    with pytest.raises(ValueError, match="dual norm"):
        torchfb.glm(x, x[:, 1], penalty=Weighted())


@pytest.mark.parametrize("member", [0.0, lambda self, x: (-x).clamp(min=0)])
def test_a_member_called_violation_means_nothing_without_a_dual_norm(member):
    class Positive(prox.Constraint):
        violation = member

        def project(self, x):
            return x.clamp(min=0)

    own, built_in = (torchfb.glm(*rows(), penalty=g) for g in (Positive(), prox.NonNegative()))
    assert_close(own.x, built_in.x, atol=1e-4, rtol=0)
