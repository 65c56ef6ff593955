"""Saving, copying and resuming a run, and sharing it between processes."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR
from torch.utils._pytree import tree_leaves

import torchfb
from tests.optim import elsewhere
from tests.optim.common import FORMS, LAM, Run, X, Y, close, identical, optimum
from tests.ranks import in_two_processes
from torchfb import prox
from torchfb._compat import FORMAT_VERSION


@pytest.fixture(scope="module")
def other_processes(tmp_path_factory):
    """One launch: two new processes resume each checkpoint, and then train together under DDP."""
    folder = tmp_path_factory.mktemp("ranks")
    for index, (method, batches) in enumerate(elsewhere.CASES):
        run = Run(method).steps(4, batches)
        torch.save((run.model.state_dict(), run.optimizer.state_dict()), folder / f"checkpoint{index}.pt")
    return in_two_processes(partial(elsewhere.main, folder), folder)


@pytest.mark.parametrize("index", range(len(elsewhere.CASES)))
def test_a_checkpoint_continues_identically_in_a_new_process(other_processes, index):
    method, batches = elsewhere.CASES[index]
    identical(other_processes[0]["resumed"][index], Run(method).steps(16, batches).x)


@pytest.mark.parametrize("index", range(len(elsewhere.CASES)))
def test_two_ranks_equal_one_process_on_all_rows(other_processes, index):
    method, batches = elsewhere.CASES[index]
    first, second = (rank["together"][index] for rank in other_processes)
    identical(first, second)
    close(first, Run(method).steps(12, batches).x, 1e-7)


def test_ranks_can_be_left_to_themselves(other_processes):
    for rank, saved in enumerate(other_processes):
        identical(saved["alone"], Run(lam=0.1 + rank).steps(3 + rank).x)


@pytest.mark.parametrize("method", FORMS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_copies_continue_identically(method, clone):
    run = Run(method).steps(3)
    twin = clone(run)
    identical(twin.steps(3).x, run.steps(3).x)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")
def test_copies_keep_their_scheduler(clone):
    run = Run()
    scheduler = OneCycleLR(run.optimizer, 1.0, total_steps=20)
    twin, twins_scheduler = clone((run.steps(4, True, scheduler=scheduler), scheduler))
    before = run.x
    twin.steps(4, True, scheduler=twins_scheduler)
    identical(run.x, before)
    identical(twin.x, run.steps(4, True, scheduler=scheduler).x)


@pytest.mark.parametrize("method", FORMS)
def test_a_state_dict_is_plain_and_later_steps_do_not_change_it(method):
    run = Run(method).steps(3)
    saved = run.optimizer.state_dict()
    kept = copy.deepcopy(saved)
    run.steps(2)
    identical(saved, kept)
    assert all(isinstance(leaf, int | float | torch.Tensor | None) for leaf in tree_leaves(saved))


def test_state_dict_hooks_see_and_shape_the_real_state():
    run, seen = Run().steps(3), []
    run.optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": copy.deepcopy(saved)})
    run.optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    run.optimizer.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.penalty_value()))
    saved = run.optimizer.state_dict()
    assert set(saved) == {"wrapped"}
    assert "penalty" not in saved["wrapped"]["param_groups"][0]
    run.optimizer.load_state_dict(saved)
    assert seen == [LAM * run.model.weight.abs().sum()]
    identical(run.steps(3).x, Run().steps(6).x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved | {"format_version": FORMAT_VERSION + 1}, "upgrade"),
        (lambda saved: torch.optim.Adam([X]).state_dict(), "not the state"),
        (lambda saved: saved | {"param_groups": saved["param_groups"][:1]}, "number of parameter groups"),
    ],
)
def test_a_foreign_state_is_refused(change, message):
    run = Run().steps(2)
    before = run.snapshot()
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(change(run.optimizer.state_dict()))
    identical(run.snapshot(), before)


def test_a_users_method_works_in_all_three_drivers():
    method, H, T = elsewhere.HeavyBall(), X - X.mean(0), Y[:, 0] - Y.mean()
    close(Run(method).steps(80).x, optimum())
    close(torchfb.lasso(H, T, LAM * len(X), method=method, tol=1e-12).x, optimum()[:6])
    result = torchfb.minimize(lambda x: (H @ x - T).square().mean(), X[0], prox.L1(LAM), method)
    close(result.x, optimum()[:6])
    assert Run(method).optimizer.active_method == "heavy_ball"
