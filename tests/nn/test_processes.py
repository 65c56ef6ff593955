"""Two gloo processes, each with some of the rows, get the answers of one process with all of them."""

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchfb
from tests.ranks import in_two_processes


def fits(rows, group):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(301, 140, generator=generator, dtype=torch.float64)
    y = (x[:, :3] + torch.randn(301, 3, generator=generator)).argmax(1)
    y, order = y.sort()  # so that one rank lacks a class
    x, y = x[order][rows], y[rows]
    shared = {"class_weight": "balanced", "process_group": group}
    head, svm = torchfb.ELMHead(140, 30, 3, seed=0).double(), torchfb.LinearSVM(140, 3).double()
    head.fit(x, y, **shared)
    svm.fit(x, y, tol=1e-14, calibrate=True, **shared)
    lasso = torchfb.lasso(x, y, "cv", intercept=True, process_group=group)
    path = torchfb.lasso_path(x, y, 5, process_group=group)
    probe = torchfb.LinearHead(5, 3).double()
    probe.fit(x[:, :5], y, tol=1e-15, **shared)
    learned = torchfb.ELMHead(5, 20, 3, lam=1.0, init="learned").double()
    learned.fit(x[:, :5], y, tol=1e-12, process_group=group)
    grouped = torchfb.LinearHead(5, 3, "squared", penalty=torchfb.prox.GroupL2(1.0)).double()
    grouped.fit(x[:, :5].to_sparse(), y, tol=1e-14, calibrate=False, **shared)
    states = [model.state_dict() for model in (head, svm, probe, learned, grouped)]
    return [*states, lasso.x, lasso.intercept, path.x]


def rank_main(rank):
    outcomes = [fits(slice(cut) if rank else slice(cut, None), dist.group.WORLD) for cut in (70, 0)]
    alone = torchfb.lasso(torch.eye(2), torch.full((2,), 1.0 + rank), 1.0).x  # no group, so no talking
    with pytest.raises(ValueError, match="same seed"):
        torchfb.ELMHead(2, 3, 2, seed=rank).fit(torch.eye(2), torch.arange(2), process_group=dist.group.WORLD)
    x, y = torch.eye(4, 2) / rank, torch.arange(4) % 2
    for call in (
        lambda **group: torchfb.lasso(x, y, 1.0, **group),
        lambda **group: torchfb.glm(x, y, "softmax", **group),
        lambda **group: torchfb.LinearHead(2, 2).fit(x, y, class_weight="balanced", **group),
        lambda **group: torchfb.LinearSVM(2).fit(x, y, **group),
    ):
        with pytest.raises(ValueError, match="Rank 0.*holds NaN" if rank else "holds NaN"):
            call(process_group=dist.group.WORLD)
    return outcomes, alone


def test_two_ranks_give_the_one_process_answer(tmp_path):
    expected = fits(slice(None), None)
    for rank, (outcomes, alone) in enumerate(in_two_processes(rank_main, tmp_path)):
        assert_close(outcomes, [expected, expected], rtol=1e-5, atol=1e-6)
        assert alone.tolist() == [0.5 + rank] * 2
