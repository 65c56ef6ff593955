import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchfb
from tests.optional import cp
from torchfb import LinearHead, glm, losses, prox
from torchfb.losses._internal import RiskSets

TIES = st.sampled_from(["efron", "breslow"])


def survival(seed=0, rows=25, columns=4):
    """Times with ties and zeros, and weights with zeros."""
    rng = np.random.default_rng(seed)
    x, event = rng.normal(size=(rows, columns)), rng.random(rows) < 0.7
    time, event[0] = np.floor(3 * rng.exponential(np.exp(-x[:, 0]))), True
    weights = np.append(1.0, rng.choice([0, 0.5, 2], rows - 1))
    return tuple(map(torch.tensor, (x, time, event, weights)))


def by_definition(z, time, event, weights, ties):
    total = 0 * z.sum()
    for now in time[event & (weights > 0)].unique():
        dying = (time == now) & event & (weights > 0)
        at_risk, tied, count = (
            weights[time >= now] @ z[time >= now].exp(),
            weights[dying] @ z[dying].exp(),
            dying.sum(),
        )
        for rank in range(count):
            total = total + weights[dying].mean() * (at_risk - (ties == "efron") * rank * tied / count).log()
        total = total - weights[dying] @ z[dying]
    return total


@given(st.integers(0, 999), TIES)
def test_the_value_and_both_derivatives_are_the_definitions(seed, ties):
    x, time, event, weights = survival(seed)
    sets, w = RiskSets(time.where(event, -time), weights, ties == "efron"), x[1] / 2

    def reference(w):
        return by_definition(x @ w, time, event, weights, ties)

    values, residuals = sets.values_and_residuals(x @ w)
    means = sets.risk_means(x @ w, x.T)
    assert_close(weights @ values, reference(w))
    assert_close(x.T @ (weights * residuals), torch.autograd.functional.jacobian(reference, w))
    hessian = x.T * weights * sets.expected_events(residuals) @ x - means @ means.T
    assert_close(hessian, torch.autograd.functional.hessian(reference, w))


@given(st.integers(0, 999), TIES)
def test_the_deviance_is_zero_for_predictors_that_order_every_row(seed, ties):
    _, time, event, _ = survival(seed)
    z = -1000 * (time + ~event / 2)[:, None]  # far past the range of exp
    assert float(losses.Cox(ties).deviance(z, (time, event)).sum()) == pytest.approx(0, abs=1e-8)


@given(st.integers(0, 999), st.integers(3, 40))
def test_concordance_counts_the_pairs(seed, rows):
    x, time, event, weights = survival(seed, rows)
    z = x[:, 0].round()
    outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = outlasts * (weights * event)[:, None] * weights
    wanted = (pairs * ((z[:, None] - z).sign() + 1) / 2).sum() / pairs.sum()
    assert losses.Cox().concordance(z, (time, event), weights) == pytest.approx(float(wanted), nan_ok=True)


def test_it_trains_a_network_through_autograd():
    x, time, event, _ = survival()
    z = x[:, :1].clone().requires_grad_()
    losses.Cox().value(z, (time, event)).sum().backward()
    assert_close(z.grad, losses.Cox().gradient(z.detach(), torch.stack([time, event], 1)))


@pytest.mark.parametrize("max_iter", [1, 3, 1000])
@pytest.mark.parametrize("kind", ["l1", "groups", "ridge"])
@pytest.mark.filterwarnings("ignore::torchfb.ConvergenceWarning")
def test_the_gap_bounds_the_distance_from_cvxpys_optimum(kind, max_iter):
    x, time, event, _ = survival(rows=40)
    w = cp.Variable(4)
    penalty, cost = {
        "l1": (prox.L1(2.0), 2 * cp.norm1(w)),
        "groups": (prox.GroupL2(3.0, groups=[0, 0, 1, 1]), 3 * cp.norm(w[:2]) + 3 * cp.norm(w[2:])),
        "ridge": (prox.SquaredL2(1.0), cp.sum_squares(w)),
    }[kind]
    terms = [cp.log_sum_exp(x[time >= time[i]].numpy() @ w) - x[i].numpy() @ w for i in event.nonzero()[:, 0]]
    optimum = cp.Problem(cp.Minimize(sum(terms) + cost)).solve(cp.CLARABEL)
    loss = losses.Cox("breslow")
    fit, null = (
        glm(x, (time, event), loss, penalty, max_iter=max_iter),
        loss.deviance(0 * x, (time, event)).sum(),
    )
    assert -1e-5 <= fit.objective - optimum <= fit.gap * float(null) / 2 + 1e-5
    assert fit.converged or max_iter < 1000


def test_a_head_is_the_same_fit_however_it_gets_its_rows(tmp_path, device):
    x, time, event, weights = (part.to(device) for part in survival(rows=80))
    wanted = glm(x, (time, event), "cox", prox.SquaredL2(0.5), sample_weight=weights, tol=1e-10).x
    whole, streamed, loaded = (LinearHead(4, 1, "cox", l2=0.5).to(device, torch.float64) for _ in range(3))
    whole.fit(x, (time, event), weights, tol=1e-10)
    for part in torch.arange(80, device=device).split(30):
        streamed.update(x[part], torch.stack([time, event.double()], 1)[part], weights[part])
    streamed.solve(tol=1e-10)
    loaded.fit([(x, [time, event], weights)], tol=1e-10)
    torchfb.save(whole, tmp_path / "cox.safetensors")
    for head in whole, streamed, loaded, torchfb.load(tmp_path / "cox.safetensors").to(device):
        assert_close(head.predict(x), ((x - weights @ x / weights.sum()) @ wanted).exp(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("options", [{}, {"penalty": prox.L1(1.0)}, {"max_inputs": 3}], ids=str)
def test_a_cross_validated_head_ranks_new_rows_nearly_as_the_truth_does(options):
    x, time, event, _ = survival(rows=900, columns=40)
    head, new = LinearHead(40, 1, "cox", **options), (time[400:], event[400:])
    assert head.fit(x[:400], (time[:400], event[:400])).converged
    assert losses.Cox().concordance(head(x[400:]), new) > losses.Cox().concordance(x[400:, 0], new) - 0.04


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (([1, 2, -3], [1, 0, 1]), "time holds -3"),
        (([1, 2, np.nan], [1, 0, 1]), "time holds NaN"),
        (([1, 2, 3], [1, 2, 1]), "event holds 2.*status == 2"),
        (([1, 2, 3], [1, np.nan, 1]), "event holds nan"),
        (([1, 2, 3], [0, 0, 0]), "Every row is censored"),
        (([1, 2, 3], [1, 0]), "time has shape"),
        ([1, 2, 3], r"takes y as \(time, event\)"),
    ],
)
def test_bad_times_and_events_are_refused_by_name(y, message):
    for fit in lambda *data: glm(*data, "cox"), LinearHead(3, 1, "cox").fit:
        with pytest.raises(ValueError, match=message):
            fit(torch.eye(3), y)


def test_what_cannot_take_censored_times_says_so():
    from torchfb.sklearn import LinearRegressor

    class Mine(losses.Cox):
        def value(self, z, y):
            return 2 * super().value(z, y)

    x, time, event, _ = survival()
    with pytest.raises(ValueError, match="out_features=1"):
        LinearHead(4, 2, "cox").fit(x, (time, event))
    with pytest.raises(ValueError, match="cannot be learned from censored"):
        torchfb.ELMHead(4, 5, 1, loss="cox", init="learned").fit(x, (time, event))
    with pytest.raises(ValueError, match="does not fit censored times"):
        LinearRegressor("cox").fit(x, time)
    with pytest.raises(TypeError, match=r"losses\.Cox itself"):
        glm(x, (time, event), Mine())
