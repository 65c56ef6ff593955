"""Solves in chunks, against those that hold their rows whole, and against scikit-learn."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from torch.profiler import profile
from torch.testing import assert_close

import torchfb
from tests.chunks import in_chunks
from tests.ranks import in_two_processes
from torchfb import ELMHead, LinearHead, LinearSVM, losses, prox
from torchfb.nn import _batches
from torchfb.sklearn import LinearRegressor

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(2000, 6, generator=RANDOM).double() @ torch.randn(6, 6, generator=RANDOM).double() + 3
Z = (X - 3) @ torch.randn(6, 4, generator=RANDOM).double() / 3
NOISE = torch.randn(2000, 4, generator=RANDOM).double()
Y, WEIGHTS = (Z + NOISE).argmax(1), torch.randint(3, (2000,), generator=RANDOM).double()
COUNTS = torch.poisson((Z[:, 0] / 2).exp(), generator=RANDOM)


class LogCosh(losses.Loss):
    def value(self, z, y):
        return (z - y).cosh().log().sum(1)


TARGETS = {
    "softmax": ("softmax", Y, 4),
    "two classes": ("logistic", (Y == 0).long(), 1),
    "labels": ("logistic", Z + NOISE > 0, 4),
    "poisson": ("poisson", COUNTS, 1),
    "gamma": ("gamma", COUNTS + 0.5, 1),
    "huber": ("huber", (Z + NOISE)[:, :2], 2),
    "no conjugate": (LogCosh(), (Z + NOISE)[:, 0], 1),
}
PENALTIES = {
    "ridge": {"l2": 3.0},
    "none": {"l2": 0.0},
    "l1": {"lam": 20.0, "l2": 0.0},
    "groups": {"penalty": prox.GroupL2(1.0), "lam": 30.0},
    "signs": {"penalty": prox.NonNegative(), "l2": 1.0},
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("targets", TARGETS)
def test_chunks_reach_the_same_optimum_with_a_true_gap(targets, penalty, device):
    (loss, y, outputs), is_weighted = TARGETS[targets], len(targets + penalty) % 2
    x, y, more = X.to(device), y.to(device), {}
    if is_weighted:
        more = {"sample_weight": WEIGHTS.to(device), "offset": NOISE[:, :outputs].flip(0).to(device) / 5}
    head = LinearHead(6, outputs, loss, **PENALTIES[penalty]).double().to(device)
    exact = head.fit(x, y, **more, tol=1e-6 if targets == "no conjugate" else 1e-10)
    means = head(x).softmax(1) if loss == "softmax" else head(x)  # that loss ignores a shift of its outputs
    found = in_chunks(lambda: head.fit(x, y, **more))
    assert found.converged
    assert found.objective == pytest.approx(exact.objective, abs=1e-6 * 4000)
    assert_close(head(x).softmax(1) if loss == "softmax" else head(x), means, atol=0.03, rtol=0.01)
    if found.gap is not None:  # its unit, the null deviance, is under ten for each row
        assert found.objective - exact.objective <= found.gap * 10 * len(x) + 1e-8


@pytest.mark.parametrize("bias", [True, False])
def test_a_probe_agrees_with_scikit_learn(bias):
    head = LinearHead(6, 4, l2=2.0, bias=bias).double()
    in_chunks(lambda: head.fit(X, Y, tol=1e-11))
    peer = LogisticRegression(C=0.25, fit_intercept=bias, solver="newton-cholesky", tol=1e-12).fit(X, Y)
    assert_close(head.predict_proba(X), torch.tensor(peer.predict_proba(X)), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "options", [{"standardize": True}, {"method": "accelerated"}, {"method": "fista"}, {"intercept": False}]
)
def test_glm_takes_chunks_with_its_options(options):
    def solve():
        return torchfb.glm(X[:, :3], Y, "softmax", prox.L1(10.0), **options)

    found = in_chunks(solve)
    assert found.converged
    assert found.objective == pytest.approx(solve().objective, rel=3e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: LinearHead(6, 4),
        lambda: LinearHead(6, 4, penalty=prox.L1(1.0)),
        lambda: LinearHead(6, 4, max_inputs=3),
        lambda: LinearHead(6, 5, one_standard_error=True),
        lambda: ELMHead(6, 8, 4, lam=0.0, l2="cv", loss="softmax", seed=0),
    ],
)
def test_cross_validation_in_chunks_predicts_as_well(build):
    whole, chunked, x = build(), build(), X.float() - 3
    whole.fit(x[:1700], Y[:1700])
    assert in_chunks(lambda: chunked.fit(x[:1700], Y[:1700])).converged
    first, second = (torch.nn.functional.cross_entropy(head(x[1700:]), Y[1700:]) for head in (whole, chunked))
    assert second < 1.01 * first


def test_a_far_row_outside_the_sample_does_not_spoil_the_start():
    for row in range(4):  # the sample has one row in four
        x = X.clone()
        x[row] = 3 + 3000 * (X[Z[:, 0].argmax()] - 3)
        found = in_chunks(lambda x=x: torchfb.glm(x, COUNTS, "poisson", prox.SquaredL2(1.0)))
        assert found.converged
        assert found.objective == pytest.approx(
            torchfb.glm(x, COUNTS, "poisson", prox.SquaredL2(1.0)).objective, abs=0.01
        )


def test_an_estimator_has_its_intervals():
    def intervals():
        return LinearRegressor(loss="poisson", l2=1.0).fit(X, COUNTS).predict_interval(X[:5])

    np.testing.assert_allclose(in_chunks(intervals), intervals(), atol=0.05)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_svm_agrees_with_liblinear_and_with_newtons_method(classes, device):
    y, svm = Y % classes, LinearSVM(6, classes, bias=False).double().to(device)
    rows = X.to(device), y.to(device)
    found = in_chunks(lambda: svm.fit(*rows, WEIGHTS.to(device), tol=1e-10))
    peer = LinearSVC(C=0.5, fit_intercept=False, dual=False, tol=1e-12).fit(X, y, WEIGHTS)
    assert_close(found.x.cpu(), torch.tensor(peer.coef_), atol=1e-4, rtol=0)

    svm = LinearSVM(6, classes).double().to(device)
    exact, probabilities = svm.fit(*rows, tol=1e-12, calibrate=True), svm.predict_proba(rows[0])
    found = in_chunks(lambda: svm.fit(*rows, calibrate=True))
    assert -1e-10 <= found.objective / exact.objective - 1 <= found.gap + 1e-10 <= 1.001e-6
    assert_close(svm.predict_proba(rows[0]), probabilities, atol=0.03, rtol=0)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("build", [lambda: LinearHead(128, 20), lambda: LinearSVM(128, 20)])
def test_a_mapped_file_is_read_and_never_copied(build, dtype, tmp_path):
    random = np.random.default_rng(0)
    y = random.integers(20, size=140_000)
    x = random.standard_normal((len(y), 128), np.float32) + 0.2 * random.standard_normal((20, 128))[y]
    np.save(tmp_path / "x.npy", x.astype(dtype))
    x, model = np.load(tmp_path / "x.npy", mmap_mode="r"), build()
    with profile(profile_memory=True) as profiler:
        assert model.fit(x, y, tol=1e-3).converged
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    assert max(event.nbytes() for event in events) < len(y) * 20 * 4  # less than the predictors in float32
    assert (model.predict(x[:1000]).numpy() == y[:1000]).mean() > 0.5


def test_a_later_solve_notices_that_borrowed_rows_have_changed():
    x, head = X.clone(), LinearHead(6, 4, l2=1.0).double()
    in_chunks(lambda: head.fit(x, Y))
    assert head.solve(l2=5.0).converged
    x[1234, 2] += 1
    with pytest.raises(ValueError, match="changed in place"):
        head.solve()


@pytest.mark.parametrize(
    "build", [lambda: LinearHead(6, 4, l2=1.0), lambda: LinearHead(6, 4, "squared"), lambda: LinearSVM(6, 4)]
)
def test_rows_that_would_crowd_the_device_stay_on_the_host(build, device, monkeypatch):
    monkeypatch.setattr(_batches, "SHARE_ON_DEVICE", 0)
    here, there = build().double(), build().double().to(device)
    here.fit(X, Y)
    if getattr(there, "loss", None) == "squared":
        there.fit(X, Y)
    else:
        in_chunks(lambda: there.fit(X, Y))
    assert_close(there.weight.cpu(), here.weight, atol=0.01, rtol=0)


def on_a_rank(rank):
    rows = slice(0, 50) if rank else slice(50, None)  # the second has too few to take chunks on its own
    models = LinearHead(6, 4, l2=1.0).double(), LinearHead(6, 4).double(), LinearSVM(6, 4).double()
    for model in models:
        assert in_chunks(lambda m=model: m.fit(X[rows], Y[rows], process_group=dist.group.WORLD)).converged
    return [model.weight.detach() for model in models]


def test_each_rank_keeps_its_own_rows(tmp_path):
    first, second = in_two_processes(on_a_rank, tmp_path)
    assert_close(first, second)
    assert_close(first[0], LinearHead(6, 4, l2=1.0).double().fit(X, Y).x.T, atol=0.01, rtol=0)
    assert_close(first[2], LinearSVM(6, 4).double().fit(X, Y).x, atol=0.01, rtol=0)
