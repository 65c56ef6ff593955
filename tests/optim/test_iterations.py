"""Full batches: the Broyden method in the optimizer, and several iterations in one step."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from tests.optim.common import Run, close, identical, network, optimum
from torchfb import ForwardBackward, methods, prox

CASES = pytest.mark.parametrize("lam", [0.0, 1e-3], ids=["broyden", "quasi_newton"])


def run_of(lam, method="broyden", dtype=torch.float64, **options):
    torch.manual_seed(0)
    return Run(method, network(nn.BatchNorm1d(8)).to(dtype), lam=lam, **options)


@CASES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_iterations_are_steps_that_share_their_first_call(lam, dtype):
    many, single = run_of(lam, "auto", dtype, iterations=10).steps(4), run_of(lam, dtype=dtype).steps(40)
    identical(many.x, single.x)
    assert many.calls == single.calls - 36
    assert many.model[1].num_batches_tracked == 4
    assert many.optimizer.active_method == ("quasi_newton" if lam else "broyden")


def test_a_step_ends_at_the_optimum(device):
    run = Run(iterations=1000, lam=0.0)
    run.model.to(device)
    close(run.steps(1).x, optimum(0.0))
    assert run.calls < 100
    run.calls = 0
    assert run.steps(3).calls == 3


@CASES
@pytest.mark.parametrize("call", [2, 9, 50])
def test_a_failure_in_any_iteration_changes_nothing(lam, call):
    run, twin = (run_of(lam, iterations=50).steps(1) for _ in range(2))
    before, run.calls = run.snapshot(), 0

    def failing():
        if run.calls == call:
            raise KeyboardInterrupt
        return run.closure()

    with pytest.raises(KeyboardInterrupt):
        run.optimizer.step(failing)
    identical(run.snapshot(), before)
    identical(run.steps(1).x, twin.steps(1).x)


@pytest.mark.parametrize("width", [4, 30], ids=["dense", "rows"])
def test_it_resumes_exactly_within_its_limit_on_memory(width):
    def build():
        model = nn.Sequential(
            nn.Linear(6, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
        )
        return Run(methods.Broyden(megabytes=2), model, lam=0.0, iterations=40)

    run, resumed = build().steps(2), build()
    torch.save((run.model.state_dict(), run.optimizer.state_dict()), file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.model.load_state_dict(weights), resumed.optimizer.load_state_dict(state)
    identical(resumed.steps(2).x, run.steps(2).x)
    (state,) = run.optimizer.state.values()
    assert state["memory.base"].ndim == (2 if width == 4 else 1)
    assert sum(each.nbytes for each in (state["memory.base"], *state["memory.rows"])) <= 2 * 2**20


def test_a_step_does_not_copy_the_matrix():
    run, bases = run_of(0.0).steps(40), []
    for _ in range(30):
        bases += [state["memory.base"] for state in run.steps(1).optimizer.state.values()]
    assert bases[0].shape == (81, 81)
    assert len({base.data_ptr() for base in bases}) <= 2


def test_it_goes_on_when_the_objective_or_the_penalty_changes():
    run = Run(lam=0.0, iterations=5).steps(8, batches=True)
    assert run.optimizer.active_method == "broyden"
    close(run.steps(8).x, optimum(0.0))
    for lam in (0.1, 0.0):
        run.optimizer.param_groups[0]["penalty"] = prox.L1(lam)
        close(run.steps(8).x, optimum(lam))


def test_a_small_network_ends_far_below_torchs_lbfgs():
    x = torch.linspace(-1, 1, 100, dtype=torch.float64)[:, None]
    ours = nn.Sequential(nn.Linear(1, 10), nn.Tanh(), nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 1)).double()
    theirs = copy.deepcopy(ours)
    lbfgs = torch.optim.LBFGS(
        theirs.parameters(), max_iter=600, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def loss(model):
        return mse_loss(model(x), (6 * x).sin())

    def closure():
        lbfgs.zero_grad()
        (value := loss(theirs)).backward()
        return value

    lbfgs.step(closure)
    ForwardBackward(ours.parameters(), iterations=600).step(lambda: loss(ours))
    assert loss(ours) < loss(theirs) / 30


@pytest.mark.parametrize(
    "options", [{"steps": 9}, {"lr": 0.5}, {"weight_decay": 0.1}, {"method": "stochastic"}]
)
def test_options_of_the_mini_batch_method_are_refused(options):
    with pytest.raises(ValueError, match="iterations=2 is for a fixed objective"):
        Run(iterations=2, **options)


@pytest.mark.parametrize("iterations", [0, 1.5, None])
def test_iterations_must_be_a_count(iterations):
    with pytest.raises((TypeError, ValueError), match="iterations"):
        Run(iterations=iterations)
