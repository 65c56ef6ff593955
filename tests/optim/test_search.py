"""Searches that meet NaN, round-off and failure, and the rest at the optimum."""

import math

import pytest
import torch
from torch import nn

from tests.methods.common import Reads
from tests.optim.common import EXACT, FORMS, Run, close, identical, linear, network, optimum
from torchfb import ConvergenceWarning, ForwardBackward, methods, prox


@pytest.mark.parametrize(
    "method",
    [*EXACT[:2], *(pytest.param(name, marks=pytest.mark.not_simulated("slow")) for name in EXACT[2:])],
)
def test_it_reaches_the_certified_optimum_with_exact_zeros(method, device):
    run = Run(method, linear().to(device)).steps(250 if method == "cruz_nghia" else 50)
    close(run.x, optimum())
    assert (run.x.cpu() == 0).equal(optimum() == 0)
    assert (optimum() == 0).sum() >= 3


@pytest.mark.parametrize(
    "method",
    [*FORMS[:4], methods.CruzNghia(100, 0.5), methods.IDFB(100)],
    ids=lambda method: getattr(method, "name", method),
)
def test_a_trial_outside_the_domain_is_rejected(method):
    x = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    optimizer = ForwardBackward([x], method=method)
    for _ in range(150):
        optimizer.step(lambda: x - x.log())
    assert x.item() == pytest.approx(1, abs=1e-2 if method == "stochastic" else 1e-5)


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize(
    "loss", [lambda x: x.log().sum(), lambda x: x.sqrt().sum()], ids=["loss", "gradient"]
)
def test_a_start_that_is_not_finite_is_refused(method, loss):
    x = torch.tensor([-1.0, 1.0], requires_grad=True)
    optimizer = ForwardBackward([x], prox.NonNegative(), method)
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step(lambda: loss(x))
    assert x.tolist() == [-1, 1]
    assert not optimizer.state


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_trial_restores_everything(method, error):
    run = Run(method, network(nn.BatchNorm1d(8), nn.Dropout(0.1))).steps(3)
    before = run.snapshot()

    def closure():
        loss = run.closure()
        if run.optimizer.in_trial:
            raise error
        return loss

    with pytest.raises(error):
        run.optimizer.step(closure)
    identical(run.snapshot(), before)
    assert not run.optimizer.in_trial


@pytest.mark.parametrize("method", FORMS)
def test_a_search_that_gives_up_warns_and_changes_nothing(method):
    run = Run(method).steps(3)
    before, run.calls = run.snapshot(), 0
    with pytest.warns(ConvergenceWarning, match="unchanged"):
        run.optimizer.step(lambda: run.closure() * (math.nan if run.optimizer.in_trial else 1))
    identical(run.snapshot(), before)
    assert run.calls <= 100
    assert not run.steps(1).x.equal(torch.cat([p.flatten() for p in before[0].values()]))


@pytest.mark.parametrize("method", FORMS[:4])
def test_a_gradient_of_the_wrong_sign_is_no_silent_stall(method):
    run = Run(method)
    start = run.x
    with pytest.warns(ConvergenceWarning, match="gradient"):
        run.steps(10, closure=lambda: -run.closure())
    identical(run.x, start)


def test_searches_resume_when_the_gradient_is_mended():
    run = Run()

    def closure():
        loss = run.loss()
        (-loss).backward()
        return loss

    with pytest.warns(ConvergenceWarning):
        run.steps(5, closure=closure)
    close(run.steps(35).x, optimum())


@pytest.mark.parametrize("method", [*EXACT, "fmfb"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_rests_at_the_optimum_and_wakes_when_the_problem_changes(method, dtype):
    if method in ("cruz_nghia", "fmfb"):
        method = type(methods.resolve(method))(0.4, 0.5, 0.49)
    run, calls = Run(method, linear(dtype)), []
    while calls[-5:] != [1] * 5 and len(calls) < 400:
        run.calls = 0
        calls.append(run.steps(1).calls)
    assert calls[-1] == 1
    assert max(calls[5:]) <= 6
    close(run.x, optimum(), 1e-3)
    run.optimizer.param_groups[0]["penalty"] = prox.L1(0.5)
    close(run.steps(60).x, optimum(0.5), 1e-3)


@pytest.mark.parametrize("method", EXACT[:3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("offset", [0, 1], ids=["vanishing", "cancelling"])
def test_it_rests_where_the_loss_is_all_round_off(method, dtype, offset):
    A, x, calls = torch.randn(30, 5, dtype=dtype), torch.zeros(5, dtype=dtype, requires_grad=True), []
    b = A.sum(1) / 3
    optimizer = ForwardBackward([x], method=method)
    for _ in range(130):
        calls.clear()
        optimizer.step(lambda: calls.append(1) or ((A @ x - b).square() + offset).mean() - offset)
    close(x.detach(), torch.full((5,), 1 / 3), 1e-3)
    assert len(calls) == 1


@pytest.mark.parametrize("method", EXACT)
def test_a_weaker_penalty_wakes_it_at_zero(method):
    x = torch.zeros(2, requires_grad=True)
    optimizer = ForwardBackward([x], prox.L1(10), method)
    for step in range(10):
        optimizer.param_groups[0]["penalty"] = prox.L1(10 if step < 7 else 1)
        optimizer.step(lambda: (x - 1).square().sum())
    assert (x > 0.1).all()


def test_in_float32_the_stochastic_step_does_not_collapse():
    run = Run("stochastic", linear(torch.float32)).steps(300)
    run.calls = 0
    assert run.steps(50).calls <= 1.5 * 50
    close(run.x, optimum(), 0.01)
    run.optimizer.param_groups[0]["penalty"] = prox.L1(0.5)
    close(run.steps(300).x, optimum(0.5), 0.01)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_does_not_matter(scale):
    close(Run(scale=scale).steps(30).x, optimum())
    scaled, plain = (Run(scale=factor).steps(120, batches=True) for factor in (scale, 1))
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-3)
    assert plain.objective < 1.2 * Run().steps(30).objective


@pytest.mark.parametrize("method", FORMS)
def test_it_keeps_to_the_parameters_device(method):
    run = Run(method, network(nn.BatchNorm1d(8)))
    before = run.objective
    with torch.device("meta"):
        run.steps(8, batches=True).optimizer.load_state_dict(run.optimizer.state_dict())
        assert run.objective < before


@pytest.mark.parametrize(("method", "ceiling"), [("stochastic", 5), ("accelerated", 7), ("quasi_newton", 10)])
def test_reads_from_the_device_do_not_grow_with_the_tensors(method, ceiling):
    run = Run(method, network(*(nn.Linear(8, 8) for _ in range(3))), lam=0).steps(3)
    for group in run.optimizer.param_groups:
        group["penalty"] = None
    with Reads() as reads:
        run.steps(10)
    assert reads.count <= 10 * ceiling
