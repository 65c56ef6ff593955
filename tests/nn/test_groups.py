"""Folds that follow groups, and classes that a head has not seen."""

import copy

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchfb
from tests.ranks import in_two_processes
from torchfb import LinearHead, LinearSVM
from torchfb.linear._internal import Groups

_generator = torch.Generator().manual_seed(0)
X = torch.randn(300, 10, generator=_generator, dtype=torch.float64)
Y = X[:, 0] + torch.randn(300, generator=_generator, dtype=torch.float64)


def head(seed=None):
    return LinearHead(10, 1, lam="cv", l2=0.0, seed=seed).double()


def test_any_two_sites_are_cross_validated_alike():
    found = [head().fit(X, Y, groups=[1, other] * 150).cv.scores for other in range(2, 22)]
    found.append(head().fit(X, Y, groups=["Leeds", "York"] * 150).cv.scores)
    assert_close(found, found[:1] * len(found))


def test_five_ids_are_the_folds_whatever_the_seed():
    ids = torch.arange(300) % 5 + 1
    wanted = torchfb.glm_cv(X, Y, folds=ids, lams=(cv := head().fit(X, Y, groups=ids).cv).lams).mean
    assert_close(cv.scores[0], wanted, rtol=5e-3, atol=0)
    assert_close(head(seed=3).fit(X, Y, groups=ids).cv.scores, cv.scores)


def test_groups_of_unlike_sizes_fill_the_folds_evenly():
    labels = np.repeat(np.arange(12), [50, 50, 40, 30, 20, 20, 10, 10, 5, 5, 5, 5])
    assert Groups.balanced(labels, 0, None).folds(0).bincount().tolist() == [50] * 5


def test_later_rows_of_a_group_join_its_fold_even_after_a_save(tmp_path):
    sites, first = np.array(list("abc") * 100), head()
    first.fit(X[:150], Y[:150], groups=sites[:150])
    torchfb.save(first, tmp_path / "head.safetensors", statistics=True)
    wanted = head().fit(X, Y, groups=sites).cv.scores
    for later in copy.deepcopy(first), torchfb.load(tmp_path / "head.safetensors"):
        later.update(X[150:], Y[150:], groups=sites[150:])
        assert_close(later.solve().cv.scores, wanted)


def scores_of(rank):
    rows, group = (
        (slice(None), None) if rank is None else (slice(100 * rank, 100 + 200 * rank), dist.group.WORLD)
    )
    return head().fit(X[rows], Y[rows], groups=(torch.arange(300) // 75)[rows], process_group=group).cv.scores


def test_ranks_deal_their_groups_together(tmp_path):
    assert_close(in_two_processes(scores_of, tmp_path), [scores_of(None)] * 2)


def test_an_svm_calibrates_on_any_two_sites():
    svms = [LinearSVM(10).double() for _ in range(8)]
    for other, svm in enumerate(svms, 1):
        svm.fit(X, Y > 0, groups=[0, other] * 150, calibrate=True)
        assert_close(svm.calibration, svms[0].calibration)
    assert svms[0].calibration[0] > 0.5


@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_classes_not_yet_seen_get_next_to_no_probability(loss):
    y = torch.arange(300) % 5 * 3
    x, wide, narrow = X + X[y], LinearHead(10, 50, loss, l2=1.0), LinearHead(10, 5, loss, l2=1.0)
    wide.fit(x, y)
    narrow.fit(x, y // 3)
    seen = wide.predict_proba(x)[:, :15:3]
    assert seen.sum(1).min() > 0.9999
    assert_close(seen, narrow.predict_proba(x), atol=0.05, rtol=0)  # its sample has fewer rows of each class
