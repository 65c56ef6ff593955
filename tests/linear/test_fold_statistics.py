import numpy as np
import pytest
import safetensors.torch
import torch
from sklearn.linear_model import Lasso
from torch.nn.functional import pad
from torch.testing import assert_close

import torchfb
from tests.linear.reference import regression
from torchfb.linear._internal import FoldStatistics, Model, Rows, Settings, fold_of, row_keys
from torchfb.linear._internal import fit as fit_model

SHAPES = [(6000, 6), (60, 6), (12, 40)]  # reduced to statistics; waiting to be; and too wide to be


def gathered(H, T, statistics=None):
    rows = Rows(H, T, torch.ones_like(H[:, 0]), keys=row_keys(H, 0))
    return (statistics or FoldStatistics()).add(rows, H.shape[1], torch.clone)


def fit(statistics, lam=2.0):
    return fit_model(Model(solvers="lasso"), statistics, lam, 0.0, Settings(), torch.float64)


@pytest.mark.parametrize("shape", SHAPES)
def test_saved_and_widened_statistics_go_on_to_the_joint_fit(shape):
    (H, T), half = regression(*shape, outputs=3), shape[0] // 2
    T[:half, 2] = 0
    saved = safetensors.torch.save(gathered(H[:half], T[:half, :2]).state())
    loaded = FoldStatistics.from_state(safetensors.torch.load(saved))
    assert loaded.shape == (shape[1], 2)
    joint = gathered(H[half:], T[half:], loaded.widened(3))
    assert sum(joint.counts) == len(H)
    assert_close(fit(joint).result.x, torchfb.lasso(H, T, 2.0, intercept=True).x)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda state: state.pop("1.gram"),
        lambda state: state.update({"7.gram": state["1.gram"]}),
        lambda state: state.update({"1.gram": state["1.gram"][1:]}),
        lambda state: state.update({"1.gram": state["1.gram"].float()}),
        lambda state: state.update({"1.squares": state["1.gram"]}),
        lambda state: state["1.weight"].neg_(),
        lambda state: state["1.cross"].fill_(torch.nan),
        lambda state: state.update(
            {f"1.{name}": pad(state[f"1.{name}"], (0, 1)) for name in ("target_mean", "squares")}
            | {"1.cross": pad(state["1.cross"], (0, 0, 0, 1))}
        ),
    ],
)
def test_a_state_whose_parts_disagree_is_refused(spoil):
    state = gathered(*regression(100, 4)).state()
    spoil(state)
    with pytest.raises(ValueError, match="saved statistic"):
        FoldStatistics.from_state(state)


@pytest.mark.parametrize("lam", [20.0, "cv"])
def test_a_fit_without_a_fold_is_that_of_the_other_rows(lam):
    H, T = regression(200, 8)
    found, others = fit(gathered(H, T / T.std(0)), lam), fold_of(row_keys(H, 0)) != 3
    peer = Lasso(found.result.lam / 2 / len(H), tol=1e-12).fit(H[others], (T / T.std(0))[others])
    weight, intercept = found.without(3)
    np.testing.assert_allclose(weight.T, peer.coef_, atol=2e-3)
    np.testing.assert_allclose(intercept, peer.intercept_, atol=2e-3)


def test_a_small_batch_is_expanded_once_and_read_once(simulator):
    H, T = (part.to(simulator.device) for part in regression())
    keys, calls = row_keys(H, 0), []
    with simulator.count() as counts:
        FoldStatistics().add(Rows(H, T, keys=keys), 12, lambda part: calls.append(len(part)) or part)
    assert (calls, counts.reads) == ([60], 1)
