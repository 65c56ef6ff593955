"""A head is the same whatever the form of its rows, and takes any penalty and an offset."""

import copy
import sys

import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import torch
from sklearn.linear_model import PoissonRegressor
from torch.testing import assert_close

import torchfb
from torchfb import DataWarning, ELMHead, LinearHead, LinearSVM, glm, prox
from torchfb.sklearn import ELMRegressor, LinearClassifier, LinearRegressor


def rows(count=300, columns=12):
    x = torch.randn(count, columns, dtype=torch.float64) * (torch.rand(count, columns) < 0.4)
    return x, (x[:, :3] + torch.randn(count, 3) / 2).argmax(1)


@pytest.mark.parametrize(
    "options",
    [{}, {"lam": "cv"}, {"max_inputs": 3}, {"one_standard_error": True}, {"penalty": prox.GroupL2(1.0)}],
    ids=str,
)
@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_sparse_rows_give_the_same_head(loss, options):
    (x, y), (dense, sparse) = rows(), (LinearHead(12, 3, loss, **options).double() for _ in range(2))
    expected, found = dense.fit(x, y, tol=1e-10), sparse.fit(scipy.sparse.csr_array(x), y, tol=1e-10)
    assert type(found) is type(expected)
    assert (found.lam, found.l2) == pytest.approx((expected.lam, expected.l2))
    assert_close(sparse.predict_proba(x), dense.predict_proba(x), atol=5e-3, rtol=0)


def test_options_that_change_nothing_leave_the_squared_head_as_it_is():
    x, y = rows()
    plain = LinearHead(12, 3, "squared", lam="cv", l2=0.0).double().fit(x, y)
    for options in ({"penalty": prox.L1(1.0)}, {"lam": "cv", "l2": 0.0, "max_inputs": 12}):
        assert LinearHead(12, 3, "squared", **options).double().fit(x, y).x.equal(plain.x)


def test_dense_and_sparse_batches_mix():
    (x, y), (mixed, whole) = rows(), (LinearHead(12, 3, "squared").double() for _ in range(2))
    mixed.fit(x[:200], y[:200])
    mixed.update(x[200:].to_sparse(), y[200:])
    assert_close(mixed.solve().x, whole.fit(x, y).x)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(
    "g", [prox.GroupL2(1.0), prox.Nuclear(1.0), prox.L1(1.0) + prox.Box(-0.1, 0.2)], ids=repr
)
def test_statistics_give_the_fit_of_the_rows_under_any_penalty(g, bias, device):
    x = rows()[0] + 1
    x[:, 5], x[:, 6] = x[:, 0], 2.0
    y, weights = x[:, :2] + torch.randn(300, 2), torch.rand(300, dtype=torch.float64)
    head = LinearHead(12, 2, penalty=g, lam=1.0, bias=bias).double().to(device)
    for part in torch.arange(300).split(100):
        head.update(x[part].to(device), y[part].to(device), weights[part].to(device))
    found, expected = head.solve(tol=1e-10), glm(x, y, "squared", g, bias, weights, tol=1e-10)
    assert found.converged
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    assert_close(head.predict(x.to(device)).cpu(), x @ expected.x + expected.intercept, atol=1e-3, rtol=0)


def test_a_group_penalty_prunes_whole_hidden_units():
    x, y = rows()
    head = ELMHead(12, 60, 3, seed=0, penalty=prox.GroupL2(1.0)).double()
    assert head.fit(x, y).converged
    assert 0 < head.prune().hidden_features < 60
    assert head.weight.all()


def test_a_constraint_has_no_strength_to_choose():
    x, y = rows()
    result = LinearHead(12, 3, penalty=prox.Box(0, 1)).double().fit(x, y)
    assert result.cv is None
    assert_close(result.x, glm(x, y, "softmax", prox.Box(0, 1)).x)


@pytest.mark.parametrize(
    "g",
    [
        prox.L1([[1.0], [torch.inf]]) + prox.NonNegative() + prox.SquaredL2(2.0),
        prox.Simplex(dim=0) + prox.Box(0, 0.7),
    ],
    ids=["sum", "capped simplex"],
)
def test_a_model_file_holds_a_built_in_penalty(g, tmp_path):
    x, head = torch.randn(50, 2), LinearHead(2, 1, penalty=g, lam=1.0)
    expected = head.fit(x, 3 * x[:, 1]).x
    torchfb.save(head, tmp_path / "head")
    assert_close(torchfb.load(tmp_path / "head").fit(x, 3 * x[:, 1]).x, expected)


def test_an_offset_of_log_exposure_fits_the_rates():
    x, exposure = rows()[0], 0.2 + 3 * torch.rand(300, dtype=torch.float64)
    counts, offset = torch.poisson(exposure * (x[:, 0] / 2).exp()), exposure.log()
    peer = PoissonRegressor(alpha=2 / float(exposure.sum()), tol=1e-10).fit(x, counts / exposure, exposure)
    head = LinearHead(12, 1, "poisson", l2=1.0).double()
    for part in torch.arange(300).split(100):
        head.update(x[part], counts[part], offset=offset[part])
    head.solve(tol=1e-12)
    model = LinearRegressor("poisson", l2=1.0, tol=1e-12).fit(
        x.numpy(), counts.numpy(), offset=offset.numpy()
    )
    np.testing.assert_allclose(head.predict(x), peer.predict(x), rtol=1e-4)
    for found in (head.predict(x, offset=offset), model.predict(x.numpy(), offset=offset.numpy())):
        np.testing.assert_allclose(found, peer.predict(x) * exposure.numpy(), rtol=1e-4)
    best, ignored = (head.fit(x, counts, offset=given) and head.solve(l2="cv") for given in (offset, None))
    assert best.cv.scores.min() < ignored.cv.scores.min()


def test_an_offset_is_a_known_term_of_targets_and_of_logits():
    (x, y), known = (part.numpy() for part in rows()), np.linspace(-3, 3, 300)
    given, moved = ELMRegressor(10).fit(x, x[:, 0] + known, offset=known), ELMRegressor(10).fit(x, x[:, 0])
    np.testing.assert_allclose(given.predict(x, offset=known), moved.predict(x) + known, atol=1e-6)
    model = LinearClassifier(l2=1.0, tol=1e-12).fit(x, y == 0, offset=known)
    expected = glm(x, y == 0, "logistic", prox.SquaredL2(1.0), offset=known, tol=1e-12)
    logits = torch.tensor(x) @ expected.x + expected.intercept + torch.tensor(known)
    np.testing.assert_allclose(model.predict_proba(x, offset=known)[:, 1], logits.sigmoid(), atol=1e-6)
    assert model.predict(x, offset=known).tolist() == (logits > 0).tolist()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x, y: LinearHead(12, 3, "squared").fit(x, y, offset=x[:, 0]), "softmax or logistic"),
        (lambda x, y: LinearHead(12, 3).fit(x, y, offset=x[1:, 0]), "offset has shape"),
        (lambda x, y: LinearHead(12, 3).fit(x, y, offset=x[:, 0]), "each row and class"),
        (lambda x, y: LinearHead(12, 3).fit([(x, y)], offset=x[:, 0]), "loader"),
        (lambda x, y: LinearHead(12, 3).fit(x, x[:, :3] > 0, class_weight="balanced"), "several labels"),
        (lambda x, y: LinearHead(12, 3, penalty=prox.L1([1.0, 2.0])).fit(x, y), "does not broadcast"),
        (lambda x, y: LinearClassifier(loss="poisson").fit(x.numpy(), y.numpy()), "LinearRegressor"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(*rows())


def test_a_fit_after_pruning_warns_of_the_inputs_that_it_cannot_see():
    x, head = rows()[0], LinearHead(12, 1, lam=100.0, l2=0.0).double()
    head.fit(x, x[:, 0])
    with pytest.warns(DataWarning, match="only 1 of its 12 inputs"):
        head.prune().fit(x, x[:, 3])


@pytest.mark.parametrize("build", [lambda: LinearHead(12, 3, l2=1.0), lambda: LinearSVM(12, 3)])
def test_an_interruption_at_any_of_the_last_lines_leaves_the_old_fit_or_the_new(build):
    def fit(model, stop):
        lines = []

        def trace(frame, event, _):
            if event == "line":
                lines.append(frame.f_lineno)
                if len(lines) == stop:
                    raise KeyboardInterrupt
            return trace if frame.f_code.co_name in ("_solve", "_commit", "take", "adopt", "_adopt") else None

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            model.fit(x + 1, y)
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(before)
        return model(x), len(lines)

    (x, y), old = rows(60), build().double()
    old.fit(x, y.flip(0))
    new, count = fit(copy.deepcopy(old), 0)
    outcomes = [fit(copy.deepcopy(old), stop)[0] for stop in range(max(1, count - 25), count + 1)]
    assert {(found.equal(old(x)), found.equal(new)) for found in outcomes} == {(True, False), (False, True)}


@pytest.mark.parametrize(
    "name", ["stream.class_totals", *(f"sample.{n}" for n in ("totals", "labels", "weights", "targets"))]
)
def test_a_file_whose_statistics_disagree_is_refused(name, tmp_path):
    head, path, key = LinearHead(12, 3, "squared"), tmp_path / "head", f"statistics//{name}"
    head.fit(*rows())
    torchfb.save(head, path, statistics=True)
    tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
    metadata = safetensors.safe_open(path, "pt").metadata()
    longer = tensors[key].new_zeros(len(tensors[key]) + 1, *tensors[key].shape[1:])
    path.write_bytes(safetensors.torch.save(tensors | {key: longer}, metadata))
    with pytest.raises(ValueError, match="damaged"):
        torchfb.load(path)


@pytest.mark.parametrize("columns", [5, 700])
def test_the_default_ridge_spares_columns_far_shorter_than_most(columns):
    x = 1e5 * torch.randn(3000, columns, dtype=torch.float64)
    x[:, :2] /= 1e5
    head = LinearHead(columns, 1).double()
    head.fit(x, 3 * x[:, 0] + 2 * x[:, 1] + 0.3 * torch.randn(3000))
    assert head.weight[0, :2].tolist() == pytest.approx([3, 2], abs=0.05)


def test_max_inputs_takes_a_norm_of_all_the_inputs_and_refuses_a_constraint():
    x, y = rows()
    head = LinearHead(12, 3, penalty=prox.SortedL1(torch.linspace(2, 1, 36)), lam=0.5, max_inputs=3).double()
    result, g = head.fit(x, y), prox.SortedL1(torch.linspace(2, 1, 36)[:9] / 2)
    assert result.objective == pytest.approx(glm(x[:, :3], y, "softmax", g).objective, rel=1e-5)
    with pytest.raises(ValueError, match="max_inputs"):
        LinearHead(12, 3, penalty=prox.L1(1.0) + prox.NonNegative(), max_inputs=3).fit(x, y)


def test_a_penalty_that_never_zeroes_is_cross_validated_at_any_scale():
    x = rows(100)[0]
    y = x.sum(1) + torch.randn(100)
    plain, scaled = (
        LinearHead(12, 1, penalty=prox.TotalVariation(lam)).double().fit(x, y) for lam in (1.0, 1e6)
    )
    assert_close(scaled.x, plain.x, atol=1e-3, rtol=0)
    assert plain.x.std() < 0.2


def test_scores_and_batched_inputs_take_the_offset():
    x, known = rows()[0], 10 * torch.randn(300, dtype=torch.float64)
    arrays = x.numpy(), (x[:, 0] + known).numpy()
    model = LinearRegressor(l2=0.0).fit(*arrays, offset=known.numpy())
    assert model.score(*arrays, offset=known.numpy()) == pytest.approx(1)
    assert_close(model.head_(x.view(30, 10, 12), known.view(30, 10)).flatten(), x[:, 0] + known)
