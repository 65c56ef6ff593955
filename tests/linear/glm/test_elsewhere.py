"""Several processes, and another device, give the answers of one process on the CPU."""

import torch
import torch.distributed as dist
from torch.testing import assert_close

from tests.linear.glm.common import fit_in_folds
from tests.ranks import in_two_processes
from torchfb import prox
from torchfb.linear import glm, glm_path


def fits(rows, group=None, device="cpu", sparse=False):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(90, 6, generator=generator, dtype=torch.float64).relu()
    # Sorted, so that a rank lacks a class.
    y, order = (x[:, :3] + torch.randn(90, 3, generator=generator) / 2).argmax(1).sort()
    x, y, folds = (part[rows].to(device) for part in (x[order], y, torch.arange(90) % 2))
    x = x.to_sparse() if sparse else x
    shared = {"process_group": group, "tol": 1e-7}
    results = [
        glm(x, y, "softmax", prox.GroupL2(2.0), sample_weight=1 + folds, **shared),
        glm(x, y, "poisson", prox.Box(-0.3, 0.3), **shared),
        glm_path(x, y == 0, "logistic", lams=2, **shared),
        fit_in_folds(x, y, folds, max_inputs=4, group=group),
    ]
    assert all(result.x.device == result.intercept.device == x.device for result in results)
    return [result.x.cpu() for result in results]


def rank_main(rank):
    shares = [(slice(cut) if rank else slice(cut, None), sparse) for cut, sparse in ((20, True), (0, False))]
    return [fits(rows, dist.group.WORLD, sparse=sparse) for rows, sparse in shares]


def test_two_ranks_give_the_one_process_answer(tmp_path):
    assert_close(in_two_processes(rank_main, tmp_path), [[fits(slice(None))] * 2] * 2, rtol=0, atol=1e-3)


def test_the_fit_stays_on_the_device(device):
    assert_close(fits(slice(None), device=device), fits(slice(None)), rtol=0, atol=1e-3)
