"""Sequences of tokens, ignored labels, dict batches, and validation rows."""

import pytest
import torch
from sklearn.linear_model import Ridge
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

from tests.chunks import in_chunks
from torchfb import LinearHead, LinearSVM
from torchfb.linear._internal import fold_of

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(60, 10, 20, generator=RANDOM).double()
NOISE = torch.randn(60, 10, 3, generator=RANDOM).double()
LABELS = (X[..., :3] + NOISE).argmax(-1)
PADDED = LABELS.masked_fill(torch.rand(60, 10, generator=RANDOM) < 0.3, -100)
ROWS, Y, T = X.flatten(0, 1), LABELS.flatten(), (X[..., 0] + 2 * NOISE[..., 0]).flatten()


@pytest.mark.parametrize("loss", ["softmax", "squared"])
@pytest.mark.parametrize("weights", [None, NOISE[:, 0, 0].abs(), NOISE[..., 0].abs()])
def test_tokens_are_rows_and_the_ignored_label_is_left_out(loss, weights, device):
    head, plain = (LinearHead(20, 3, loss, l2=1.0).double() for _ in range(2))
    each = None if weights is None else weights.view(60, -1).expand(60, 10)[PADDED >= 0]
    expected = plain.fit(X[PADDED >= 0], PADDED[PADDED >= 0], each).x
    assert_close(head.to(device).fit(X, PADDED, weights).x.cpu(), expected, atol=1e-3, rtol=0)
    assert head.predict(X.to(device)).shape == (60, 10)


def test_the_ignored_label_is_left_out_of_many_rows_and_of_dict_batches():
    head = LinearHead(20, 3, l2=1.0).double()
    expected = head.fit(X[PADDED >= 0], PADDED[PADDED >= 0]).x
    assert_close(in_chunks(lambda: head.fit(X, PADDED)).x, expected, atol=3e-3, rtol=0)
    batches = [{"a": x, "b": x, "labels": y} for x, y in zip(X.split(7), PADDED.split(7), strict=True)]
    batches.append({"a": X[:2] * torch.nan, "b": X[:2], "labels": torch.full((2, 10), -100)})
    found = head.fit(batches, transform=lambda batch: (batch["a"] + batch["b"]) / 2)
    assert_close(found.x, expected, atol=1e-3, rtol=0)


def test_a_sequences_tokens_share_a_fold():
    head = LinearHead(20, 3).double()
    head.update(X, LABELS)
    folds = fold_of(head._stream.batches[0].keys).view(60, 10)
    assert (folds == folds[:, :1]).all()
    assert len(folds.unique()) == 5


def test_one_label_for_a_sequence_is_refused():
    with pytest.raises(ValueError, match="target for each token"):
        LinearHead(20, 3).fit(X, LABELS[:, 0])


def test_validation_rows_score_fits_to_all_the_training_rows():
    found = LinearHead(20, 1).double().fit(ROWS[:60], T[:60], validation=(ROWS[60:], T[60:]))
    ridges = [Ridge(float(l2)).fit(ROWS[:60], T[:60]) for l2 in found.cv.l2s]
    errors = torch.tensor([((r.predict(ROWS[60:]) - T[60:].numpy()) ** 2).mean() for r in ridges])
    assert_close(found.cv.scores.flatten(), errors, rtol=1e-4, atol=0)
    assert_close(found.x[:, 0], torch.tensor(ridges[errors.argmin()].coef_), atol=1e-4, rtol=0)


@pytest.mark.parametrize("run", [lambda fit: fit(), in_chunks])
def test_validation_rows_from_a_loader_choose_a_probes_ridge(run):
    head, loader = LinearHead(20, 3).double(), [(ROWS[200:400], Y[200:400]), (ROWS[400:], Y[400:])]
    found = run(lambda: head.fit(ROWS[:200], Y[:200], validation=loader))
    loss = float(cross_entropy(head(ROWS[200:]), Y[200:]).detach())
    assert float(found.cv.scores.min()) == pytest.approx(loss, rel=0.01)
    unrelated = head.fit(ROWS[:200], Y[:200], validation=(ROWS[200:], Y[200:].flip(0)))
    assert unrelated.l2 > 10 * found.l2


def test_calibration_still_holds_folds_out_after_validation():
    head = LinearHead(20, 3, "squared").double()
    l2 = head.fit(ROWS[:60], Y[:60], validation=(ROWS[60:], Y[60:])).l2
    plain = LinearHead(20, 3, "squared", l2=l2).double()
    plain.fit(ROWS[:60], Y[:60])
    assert_close(head.calibration, plain.calibration, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("head", "options", "message"),
    [
        (LinearHead(20, 3, l2=1.0), {"validation": (ROWS, Y)}, "needs lam='cv' or l2='cv'"),
        (LinearHead(20, 3), {"validation": (ROWS,)}, "must be a loader, or"),
        (LinearHead(20, 3), {"validation": []}, "must hold rows"),
        (LinearHead(20, 3), {"validation": (ROWS, NOISE.flatten(0, 1))}, "same kind of y"),
        (LinearHead(20, 3), {"validation": (ROWS, Y), "offset": NOISE.flatten(0, 1)}, "has offsets"),
    ],
)
def test_unsuitable_validation_is_refused(head, options, message):
    with pytest.raises(ValueError, match=message):
        head.fit(ROWS, Y, **options)


def test_the_svm_takes_a_loader_of_weighted_dicts():
    weights, svm = T.abs(), LinearSVM(20, 3).double()
    batches = [{"x": ROWS[s], "y": Y[s], "sample_weight": weights[s]} for s in (slice(99), slice(99, None))]
    assert_close(svm.fit(batches, transform=torch.tanh).x, svm.fit(ROWS.tanh(), Y, weights).x)
