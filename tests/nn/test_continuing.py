"""A head goes on learning: after a load, with new classes, and from several threads."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchfb
from tests.pickling import round_trip
from torchfb import ELMHead, LinearHead, prox
from torchfb.nn._internal import statistics_of
from torchfb.result import TorchfbWarning

Y = torch.arange(600) % 4
X = 3 * torch.eye(6)[Y].double() + torch.randn(600, 6, generator=torch.Generator().manual_seed(0))
OLD = Y < 2


def elm(classes):
    return ELMHead(6, 12, classes, seed=0).double()


def probe(classes):
    return LinearHead(6, classes, "squared").double()


@pytest.mark.parametrize("build", [elm, probe])
@pytest.mark.parametrize("classes_at_first", [2, 4])
def test_saved_statistics_and_new_classes_give_the_joint_fit(build, classes_at_first, tmp_path):
    head, joint = build(classes_at_first), build(4)
    head.fit(X[OLD], Y[OLD])
    torchfb.save(nn.Sequential(head), tmp_path / "head", statistics=True)
    (head,) = torchfb.load(tmp_path / "head")
    before = head(X)
    head.update(X[~OLD], Y[~OLD])
    assert_close(head(X), before)
    head.solve(tol=1e-12)
    joint.fit(X, Y, tol=1e-12)
    (joint := round_trip(joint)).solve(tol=1e-12)  # calibrated without a sample too
    assert head.out_features == 4
    assert_close((head(X), head.predict_proba(X)), (joint(X), joint.predict_proba(X)), atol=1e-4, rtol=0)


def test_the_softmax_takes_new_classes_too():
    head, joint = (LinearHead(6, classes, l2=1.0).double() for classes in (2, 4))
    head.fit(X[OLD], Y[OLD])
    head.update(X[~OLD], Y[~OLD])
    head.solve(tol=1e-12)
    joint.fit(X, Y, tol=1e-12)
    assert_close(head.predict_proba(X), joint.predict_proba(X), atol=1e-4, rtol=0)


def test_a_label_that_cannot_be_a_new_class_is_refused():
    head = elm(2)
    with pytest.raises(ValueError, match="label 2"):
        head.update(X, Y)
    head.update(X[OLD], Y[OLD])
    with pytest.raises(MemoryError, match="number the classes from 0"):
        head.update(X[:1], torch.tensor([10**9]))


@pytest.mark.parametrize("way", ["file", "state_dict", "prune"])
def test_updating_a_head_without_its_rows_is_refused(way, tmp_path):
    head = elm(4)
    head.fit(X, Y)
    if way == "file":
        torchfb.save(head, tmp_path / "head")
        head = torchfb.load(tmp_path / "head")
    elif way == "state_dict":
        head.load_state_dict(head.state_dict())
    else:
        head.prune()
    with pytest.raises(ValueError, match="no statistics"):
        torchfb.save(head, tmp_path / "head", statistics=True)
    before = head(X)
    for call in (lambda: head.update(X[:9], Y[:9]), head.solve):
        with pytest.raises(ValueError, match="statistics=True"):
            call()
    assert torch.equal(head(X), before)
    head.fit(X, Y)
    head.update(X, Y)


def test_a_pickle_that_had_to_drop_its_rows_refuses_more_but_a_copy_goes_on():
    head = LinearHead(6, 4, l2=1.0).double()
    head.fit(X, Y)
    with pytest.raises(ValueError, match="does not hold the rows"):
        round_trip(head).update(X, Y)
    (twin := copy.deepcopy(head)).update(X, Y)
    assert twin.solve().objective > 1.5 * head.solve().objective


def test_a_penalty_that_the_file_could_not_hold_must_be_set_again(tmp_path):
    penalty = prox.L1(1.0) + prox.NonNegative().of(lambda w: w.diff(dim=0))
    head = LinearHead(6, 1, lam=1.0, penalty=penalty).double()
    head.fit(X, X[:, 0])
    with pytest.warns(TorchfbWarning, match="set its penalty"):
        torchfb.save(head, tmp_path / "head", statistics=True)
    torchfb.save(torchfb.load(tmp_path / "head"), tmp_path / "again", statistics=True)
    loaded = torchfb.load(tmp_path / "again")
    for call in (loaded.solve, lambda: loaded.fit(X, X[:, 0])):
        with pytest.raises(ValueError, match=r"Set head\.penalty"):
            call()
    loaded.penalty = penalty
    loaded.solve()
    assert_close(loaded(X), head(X), atol=1e-3, rtol=0)


def test_a_loaded_learned_layer_still_ranks_its_inputs():
    head = ELMHead(6, 40, 1, init="learned", seed=0).double()
    head.fit(X, 2 * X[:, 4] + X[:, 5])
    (loaded := round_trip(head)).solve()
    assert_close(loaded.importance, X.new_tensor([0, 0, 0, 0, 0.8, 0.2]), atol=0.1, rtol=0)


def test_threads_lose_no_rows():
    serial, threaded = (ELMHead(6, 12, 4, lam=1.0, seed=0).double() for _ in range(2))
    parts = torch.arange(600).split(10)
    serial.fit(X, Y)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda part: threaded.update(X[part], Y[part]), parts))
    assert threaded.solve().objective == pytest.approx(serial.solve().objective)


def test_the_rows_follow_the_head_to_another_device(simulator):
    head = ELMHead(6, 4, 4, lam=1.0, seed=0).to(simulator.device)
    head.update(X.to(simulator.device), Y.to(simulator.device))
    assert {tensor.device.type for tensor in statistics_of(head.cpu()).values()} == {"cpu"}
