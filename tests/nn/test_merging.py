"""A squared-loss head merges another's rows and forgets its own, and then equals a fresh fit."""

import pytest
import torch
from sklearn.linear_model import Ridge
from torch.testing import assert_close

import torchfb
from tests.pickling import round_trip
from torchfb import ELMHead, LinearHead

EXACT = {"tol": 1e-12}


def data(rows=300, inputs=6, classes=0):
    x = torch.randn(rows, inputs, dtype=torch.float64)
    noisy = x[:, : classes or 2] + 0.5 * torch.randn(rows, classes or 2, dtype=x.dtype)
    return x, noisy.argmax(1) if classes else noisy


def elm(outputs=2, **options):
    return ELMHead(6, 12, outputs, **{"seed": 0} | options).double()


def probe(outputs=2, inputs=6, **options):
    return LinearHead(inputs, outputs, "squared", **options).double()


def fitted(head, *rows, **options):
    head.fit(*rows, **EXACT, **options)
    return head


def assert_same(head, fresh, x):
    assert_close(head(x), fresh(x), atol=1e-4, rtol=0)
    if fresh._classifies:
        assert_close(head.predict_proba(x), fresh.predict_proba(x), atol=1e-4, rtol=0)


def saved(head, folder):
    torchfb.save(head, folder / "head", statistics=True)
    return torchfb.load(folder / "head")


@pytest.mark.parametrize("build", [elm, probe])
@pytest.mark.parametrize("classes", [0, 3])
@pytest.mark.parametrize("through_file", [False, True])
def test_merged_sites_give_the_joint_fit(build, classes, through_file, tmp_path):
    x, y = data(classes=classes)
    head, *others = (fitted(build(classes or 2), x[part], y[part]) for part in torch.arange(300).split(120))
    others = [saved(other, tmp_path) if through_file else other for other in others]
    before, joint = others[0](x), build(classes or 2)
    found, wanted = head.merge(*others, **EXACT), joint.fit(x, y, **EXACT)
    assert (found.lam, found.l2) == pytest.approx((wanted.lam, wanted.l2))
    assert_same(head, joint, x)
    assert torch.equal(others[0](x), before)


@pytest.mark.parametrize("order", [1, -1])
def test_sites_may_know_different_classes(order):
    x, y = data(classes=4)
    first, second = [fitted(elm(2), x[y < 2], y[y < 2]), fitted(elm(4), x[y > 1], y[y > 1])][::order]
    first.merge(second, **EXACT)
    assert_same(first, fitted(elm(4), x, y), x)


def test_merging_and_forgetting_agree_with_scikit_learn(device):
    x, y = data(5000)
    weights, sites = torch.rand(5000).double(), [probe(lam=0.0, l2=3.0).to(device) for _ in range(2)]
    there = [each.to(device) for each in (x, y, weights)]
    sites[0].update(*(each[:3000] for each in there))
    sites[1].update(*(each[3000:] for each in there))
    sites[0].merge(sites[1])
    sites[0].forget(*(each[2500:3500] for each in there))
    kept = torch.cat([torch.arange(2500), torch.arange(3500, 5000)])
    ridge = Ridge(3.0).fit(x[kept], y[kept], weights[kept].numpy())
    assert_close(sites[0].weight.cpu(), torch.tensor(ridge.coef_))


@pytest.mark.parametrize("build", [elm, probe])
@pytest.mark.parametrize("classes", [0, 3])
@pytest.mark.parametrize("form", ["live", "file", "pickle"])
def test_forgetting_gives_the_fit_on_the_rest(build, classes, form, tmp_path):
    x, y = data(classes=classes)
    head = fitted(build(classes or 2), x, y)
    head = {"live": head, "file": saved(head, tmp_path), "pickle": round_trip(head)}[form]
    head.forget(x[:100], y[:100], **EXACT)
    assert_same(head, fitted(build(classes or 2), x[100:], y[100:]), x)


@pytest.mark.parametrize("rows", [300, 5000])
def test_forgotten_rows_leave_the_saved_file(rows, tmp_path):
    x, y = data(rows, classes=3)
    head = fitted(elm(3), x, y)

    def stored():
        torchfb.save(head, tmp_path / "head", statistics=True)
        content = (tmp_path / "head").read_bytes()
        return sum(row.numpy().tobytes() in content for row in x[:100])

    assert stored() > 20
    head.forget(x[:100], y[:100])
    assert stored() == 0


@pytest.mark.parametrize("name", ["groups", "offset", "sample_weight", "transform", "class_weight"])
def test_rows_are_forgotten_as_they_were_fitted(name):
    x, y = data(classes=0 if name == "offset" else 3)
    by_row = {"groups": torch.arange(300) // 10, "offset": x[:, 3], "sample_weight": x[:, 4].abs()}

    def options(rows):
        if name in by_row:
            return {name: by_row[name][rows]}
        return {name: torch.tanh if name == "transform" else [1.0, 2.0, 5.0]}

    head, fresh = (elm(2 if name == "offset" else 3, lam=1.0) for _ in range(2))
    head.fit(x, y, **options(slice(None)))
    head.forget(x[:100], y[:100], **({} if name == "class_weight" else options(slice(100))), **EXACT)
    fresh.fit(x[100:], y[100:], **options(slice(100, None)), **EXACT)
    assert_close(head(x), fresh(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_wide_rows_merge_and_are_forgotten(sparse):
    x, y = data(60, 100)
    x = x.where(x.abs() > 1, 0)

    def rows(part):
        return x[part].to_sparse_csr() if sparse else x[part], y[part]

    head, other, fresh = (probe(inputs=100, lam=2.0, l2=1.0) for _ in range(3))
    fitted(head, *rows(slice(30))).merge(fitted(other, *rows(slice(30, None))))
    head.forget(*rows(slice(10)), **EXACT)
    assert_same(head, fitted(fresh, *rows(slice(10, None))), x)


def test_a_column_that_only_the_forgotten_rows_had_gets_no_weight():
    x, y = data()
    x[20:, 5] = 0.3
    head = fitted(probe(lam=0.0, l2=0.0), x, y)
    head.forget(x[:20], y[:20])
    assert head.weight[:, 5].abs().max() < 1e-9
    assert_same(head, fitted(probe(lam=0.0, l2=0.0), x[20:], y[20:]), x)


def test_a_whole_class_can_be_forgotten():
    x, y = data(classes=3)
    head = fitted(elm(3), x, y)
    head.forget(x[y == 2], y[y == 2], **EXACT)
    assert_same(head, fitted(elm(3), x[y < 2], y[y < 2]), x)


def test_a_wild_row_is_forgotten_unless_round_off_has_hidden_the_others():
    x, y = data()
    x[0, 0] = 1e4
    head = fitted(probe(lam=0.0, l2=1.0), x, y)
    head.forget(x[:1], y[:1])
    assert_same(head, fitted(probe(lam=0.0, l2=1.0), x[1:], y[1:]), x[1:])
    x[0, 0] = 1e9
    head.reset()
    head.update(x, y)
    with pytest.raises(ValueError, match="fit the head again"):
        head.forget(x[:1], y[:1])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: elm(seed=1), "different inputs or hidden layers"),
        (lambda: elm(activation="relu"), "different inputs or hidden layers"),
        (lambda: elm(init="learned"), "different inputs or hidden layers"),
        (probe, "different inputs or hidden layers"),
        (lambda: elm(loss="huber"), "only the squared loss"),
    ],
)
def test_unlike_heads_do_not_merge(other, message):
    x, y = data(60)
    head = fitted(elm(), x, y)
    before, other = head(x), other()
    other.fit(x + 1, y)
    with pytest.raises(ValueError, match=message):
        head.merge(other)
    head.solve(**EXACT)
    assert_close(head(x), before)


def test_a_head_without_its_rows_is_refused(tmp_path):
    x, y = data(60)
    torchfb.save(head := fitted(elm(), x, y), tmp_path / "head")
    loaded = torchfb.load(tmp_path / "head")
    for call in (lambda: head.merge(loaded), lambda: loaded.merge(head), lambda: loaded.forget(x, y)):
        with pytest.raises(ValueError, match="statistics=True"):
            call()
    with pytest.raises(ValueError, match="holds no rows"):
        head.merge(elm())
    with pytest.raises(ValueError, match="itself"):
        head.merge(head)
    with pytest.raises(TypeError, match=r"torchfb\.load"):
        head.merge(tmp_path / "head")


def test_what_cannot_be_forgotten_is_refused_and_changes_nothing():
    x, y = data(100)
    with pytest.raises(ValueError, match="centres are training rows"):
        fitted(elm(init="learned"), x, y).forget(x[:5], y[:5])
    head = fitted(elm(), x, y)
    head.forget(x[:5], y[:5], **EXACT)
    before = head(x)
    for rows in (x[:5], y[:5]), (x[5:10] + 1, y[5:10]), (x[5:10], -y[5:10]):
        with pytest.raises(ValueError, match="not among those"):
            head.forget(*rows)
    with pytest.raises(ValueError, match="no rows"):
        head.forget(x[5:], y[5:])
    head.solve(**EXACT)
    assert_close(head(x), before)
