"""Every convex penalty reaches cvxpy's optimum, and any gap that it reports is true."""

import math

import pytest
import torch
from torch.testing import assert_close

from tests.linear.glm.common import Reference, problem
from tests.prox.catalogue import NAMES, penalty, written
from tests.prox.test_duality import NORMS, OTHERS, UNKNOWN
from torchfb import ELMHead, methods, prox
from torchfb.linear import glm, glm_path
from torchfb.linear._general import cost_model


@pytest.mark.parametrize(("loss", "newton"), [("squared", True), ("softmax", True), ("logistic", False)])
@pytest.mark.parametrize("name", dict.fromkeys(NAMES + NORMS + OTHERS))
def test_the_gap_bounds_the_error_early_and_meets_tol_at_the_end(name, loss, newton, monkeypatch):
    if (name, loss) == ("psd", "softmax"):
        pytest.skip("adding a multiple of ones to w is free and widens the cone, so no w is optimal")
    for rule in ("newton_pays", "model_pays"):
        monkeypatch.setattr(cost_model, rule, lambda *_: newton)
    x, y = problem(loss, seed=len(name), rows=30, columns=4, outputs=4)
    reference = Reference(
        loss, x, y, lambda w: written(name, w)[0], constraints=lambda w: written(name, w)[1]
    )
    deviance = Reference(loss, 0 * x[:, :1], y, lambda w: 0).optimum
    for options in ({"tol": 0, "max_iter": 2, "method": "accelerated"}, {}):
        result = glm(x, y, loss, penalty(name), **options)
        objective = reference.at(result.x, result.intercept)
        assert result.objective == pytest.approx(objective, rel=1e-9)
        assert penalty(name)(result.x).isfinite()
        assert (result.gap is None) == (name in UNKNOWN)
        assert result.gap is None or objective - reference.optimum <= (result.gap + 1e-8) * deviance
    assert result.converged
    assert objective - reference.optimum <= 1e-6 * deviance


@pytest.mark.parametrize("bounds", [(-0.1, math.inf), (-math.inf, 0.05), (0.2, 0.3), (0.0, 0.1)])
@pytest.mark.parametrize("lam", [0.0, 2.0])
def test_bounds_take_only_a_few_newton_steps(bounds, lam):
    x, y = problem("poisson", outputs=1)
    result = glm(x, y, "poisson", prox.L1(lam) + prox.Box(*bounds), tol=1e-10)
    lower, upper = (min(max(bound, -1e3), 1e3) for bound in bounds)
    reference = Reference(
        "poisson",
        x,
        y,
        lambda w: lam * written("l1", w)[0] / 0.3,
        constraints=lambda w: [w >= lower, w <= upper],
    )
    assert result.converged
    assert result.iterations <= 8
    assert_close(result.x, reference.x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("g", [prox.GroupL2(0.01), prox.Nuclear(0.01)], ids=repr)
def test_nearly_dependent_columns_are_certified(g):
    x, y = problem("squared", rows=150, columns=4)
    hidden = ELMHead(4, 80, 3, seed=0).double().features(x)
    assert glm(hidden, y, penalty=g, max_iter=20).converged


@pytest.mark.parametrize("g", [prox.MCP(1.0), prox.SCAD(1.0)], ids=repr)
def test_a_concave_path_starts_where_that_of_the_l1_norm_does(g):
    x, y = problem("squared", rows=100, outputs=1)
    path, plain = (glm_path(x, y[:, 0], penalty=each, lams=4) for each in (g, prox.L1(1.0)))
    assert_close(path.lams, plain.lams)
    assert path.x[-1].count_nonzero() >= 3


def test_methods_are_run_as_given():
    x, y = problem("logistic")
    arguments = x, y, "logistic", prox.L1(1.0)
    given, named = (
        glm(*arguments, method=method, tol=0, max_iter=5)
        for method in (methods.Auto(fixed=methods.Accelerated()), "accelerated")
    )
    assert given.x.equal(named.x)
    assert glm(*arguments, method="fista").objective == pytest.approx(glm(*arguments).objective, rel=1e-5)


def test_it_runs_in_deterministic_mode(device):
    x, y = (part.to(device) for part in problem("logistic"))
    torch.use_deterministic_algorithms(True)
    try:
        assert all(
            glm(x, y, "logistic", g).converged for g in (prox.L1(1.0), prox.Nuclear(1.0), prox.Box(0, 1))
        )
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    "g", [prox.Box(-1e20, 1e20), prox.Box(-5, 3e38), prox.L1Ball(1e13), prox.L2Ball(1e13)], ids=repr
)
def test_a_bound_far_out_of_reach_does_not_keep_the_gap_open(g):
    x, y = problem("logistic")
    result = glm(x, y, "logistic", g)
    assert result.gap <= 1e-6
    assert result.objective == pytest.approx(glm(x, y, "logistic").objective)
