"""A squared-loss head merges another's rows and forgets its own, and then equals a fresh fit."""

import copy

import pytest
import scipy.sparse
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


def assert_same(head, fresh, x, was_stored=False):
    """A stored head has no sample, so its probabilities are those of a fresh fit that was stored too."""
    assert_close(head(x), fresh(x), atol=1e-4, rtol=0)
    if fresh._classifies:
        if was_stored:
            (fresh := round_trip(fresh)).solve(**EXACT)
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
    assert_same(head, joint, x, through_file)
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
    assert_same(head, fitted(build(classes or 2), x[100:], y[100:]), x, form != "live")


def rounded_otherwise(x):
    return x * (1 + 3e-7 * torch.randn_like(x))


@pytest.mark.parametrize(("rows", "inputs"), [(300, 6), (5000, 6), (300, 100), (40, 100)])
@pytest.mark.parametrize("form", ["live", "file"])
def test_rows_that_were_rounded_otherwise_are_forgotten(rows, inputs, form, tmp_path):
    x, y = data(rows, inputs, classes=3)
    head = fitted(probe(3, inputs, lam=0.0, l2=2.0), x, y)
    head = head if form == "live" else saved(head, tmp_path)
    for part in (slice(1), slice(1, 20)):
        head.forget(rounded_otherwise(x[part]), y[part])
    ridge = Ridge(2.0).fit(x[20:], torch.eye(3)[y[20:]].double())
    assert_close(head.weight, torch.tensor(ridge.coef_), atol=1e-5, rtol=0)
    held = [t for t in head._stream.state().values() if t.ndim == 2 and t.shape[1] == inputs]
    assert torch.cdist(x[:20], torch.cat(held)).min() > 0.01


def test_a_stored_head_finds_the_folds_of_rows_that_were_rounded_otherwise(tmp_path):
    x, y = data(300, 100)
    head = saved(fitted(probe(inputs=100), x, y), tmp_path)
    found = head.forget(rounded_otherwise(x[:30]), y[:30]).cv.scores
    assert_close(found, probe(inputs=100).fit(x[30:], y[30:]).cv.scores, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["sample_weight", "offset", "groups"])
@pytest.mark.parametrize("form", ["live", "file"])
def test_forgetting_without_what_the_fit_had_is_refused(name, form, tmp_path):
    x, y = data(3000)
    given = {"sample_weight": 0.5 + torch.arange(3000) % 2, "offset": x[:, 3], "groups": torch.arange(3000)}
    head = fitted(probe(), x, y, **{name: given[name]})
    with pytest.raises(ValueError, match=f"give forget these rows' {name}"):
        (head if form == "live" else saved(head, tmp_path)).forget(x[:50], y[:50])


def test_class_weights_that_forget_cannot_know_are_refused(tmp_path):
    x, y = data(classes=3)
    balanced = saved(fitted(probe(3), x, y, class_weight="balanced"), tmp_path)
    for call in (lambda: balanced.forget(x[:9], y[:9]), lambda: fitted(probe(3), -x, y).merge(balanced)):
        with pytest.raises(ValueError, match="a number for each class"):
            call()
    head = fitted(probe(3, l2=1.0), x[:200], y[:200], class_weight=[1, 2, 3])
    with pytest.raises(ValueError, match="differs from the fit's"):
        head.forget(x[:9], y[:9], class_weight=[3, 2, 1])
    head.update(x[200:], y[200:])
    with pytest.raises(ValueError, match="differed between batches"):
        head.forget(x[:9], y[:9])
    head.forget(x[:200], y[:200], class_weight=[1, 2, 3])
    assert_close(head(x), fitted(probe(3, l2=1.0), x[200:], y[200:])(x))


def test_no_head_is_merged_twice(tmp_path):
    x, y = data()
    head, other, third = (fitted(probe(), x[part], y[part]) for part in torch.arange(300).split(100))
    with pytest.raises(ValueError, match="count twice"):
        head.merge(other, other)
    head.merge(saved(other, tmp_path))
    third.merge(other)
    other.update(-x, y)
    for again in (other, saved(other, tmp_path), third):
        with pytest.raises(ValueError, match="count twice"):
            head.merge(again)


def test_probabilities_from_statistics_alone_are_near_the_true_ones(tmp_path):
    """Normal classes with one covariance, whose true logits are linear in the inputs."""
    y = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), 6000, replacement=True)
    x = torch.randn(6000, 6).double() + 1.5 * torch.eye(6)[y]
    head = saved(fitted(probe(3), x, y), tmp_path)
    head.calibration.zero_()
    head.solve()
    truth = (1.5 * x[:, :3] + torch.tensor([0.6, 0.3, 0.1]).log()).softmax(1)
    loss, least = (-p[range(6000), y].log().mean() for p in (head.predict_proba(x), truth))
    assert loss < least + 0.03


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


def test_sparse_rows_stay_sparse_through_a_file_and_forgetting(tmp_path):
    places = torch.stack([torch.arange(1000) // 5, torch.randint(100_000, (1000,))])
    x = scipy.sparse.csr_matrix((torch.randn(1000).double(), places.numpy()), (200, 100_000))
    y = torch.randn(200).double()
    head = saved(fitted(probe(1, 100_000, lam=0.0, l2=1.0), x, y), tmp_path)
    head.forget(x[:7], y[:7], **EXACT)
    assert_close(
        head.weight[0], torch.tensor(Ridge(1.0, tol=1e-12).fit(x[7:], y[7:]).coef_), atol=1e-5, rtol=0
    )
    with pytest.raises(ValueError, match="not among those"):
        head.forget(x[:1], y[:1])


@pytest.mark.parametrize("keep", [copy.deepcopy, round_trip])
def test_a_column_that_only_the_forgotten_rows_had_gets_no_weight(keep):
    x, y = data()
    x[20:, 5] = 0.3
    head = keep(fitted(probe(lam=0.0, l2=0.0), x, y))
    head.forget(x[:20], y[:20])
    assert head.weight[:, 5].abs().max() < 1e-9
    assert_same(head, fitted(probe(lam=0.0, l2=0.0), x[20:], y[20:]), x)


@pytest.mark.parametrize("keep", [copy.deepcopy, round_trip])
def test_a_whole_class_can_be_forgotten(keep):
    x, y = data(classes=3)
    head = keep(fitted(elm(3), x, y))
    head.forget(x[y == 2], y[y == 2], **EXACT)
    assert_same(head, fitted(elm(3), x[y < 2], y[y < 2]), x, keep is round_trip)


def test_a_wild_row_is_forgotten():
    x, y = data()
    x[0, 0] = 1e4
    head = fitted(probe(lam=0.0, l2=1.0), x, y)
    head.forget(x[:1], y[:1])
    assert_same(head, fitted(probe(lam=0.0, l2=1.0), x[1:], y[1:]), x[1:])


@pytest.mark.parametrize(("count", "size"), [(1, 1e9), (1, 1e30), (40, 1e8)])
@pytest.mark.parametrize("keep", [copy.deepcopy, round_trip])
def test_rows_whose_round_off_has_hidden_the_others_are_refused(count, size, keep):
    x, y = data()
    x[:count, 0] = size
    head = keep(fitted(probe(lam=0.0, l2=1.0), x, y))
    with pytest.raises(ValueError, match="fit the head again"):
        head.forget(x[:count], y[:count])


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
    with pytest.raises(ValueError, match="cannot forget them"):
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
