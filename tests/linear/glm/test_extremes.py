"""Overflow and underflow never give a certificate."""

import warnings

import pytest
import torch

from tests.linear.glm.common import problem
from torchfb import ConvergenceWarning, glm, glm_path, lasso


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("top", [30, 365, 600])
def test_a_wide_poisson_offset_gets_a_stationary_point_or_a_warning(top, intercept):
    x, y = problem("poisson", rows=40, outputs=1)
    offset = torch.linspace(0, top, 40, dtype=torch.float64)
    x = x if intercept else torch.cat([x, torch.ones_like(y)], 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = glm(x, y[:, 0], "poisson", intercept=intercept, offset=offset, max_iter=1000)
    residual = (x @ result.x + result.intercept + offset).exp() - y[:, 0]
    assert result.converged or not intercept
    assert (residual @ x).abs().max() < 0.01 * y.sum() if result.converged else caught


@pytest.mark.parametrize("solve", [lambda x, y: glm(x, y, intercept=False), lambda x, y: lasso(x, y, 0.0)])
def test_squares_that_leave_float64_are_refused_or_warned_of(solve):
    x, y = problem("squared", outputs=1)
    with pytest.raises(ValueError, match="underflow"):
        solve(x, 1e-200 * y)
    with pytest.raises(ValueError, match="overflow"):
        solve(1e200 * x, y)
    x[:, 0] *= 1e-200
    with pytest.warns(ConvergenceWarning):
        assert not solve(x, y).converged


def test_unusual_but_clear_arguments_work():
    x, y = problem("squared", outputs=1)
    torch.testing.assert_close(glm(x.to_sparse(1), y).x, glm(x, y).x)
    assert len(glm_path(x, y, lams=torch.tensor(3)).lams) == 3
    with pytest.raises(ValueError, match="lams must be a whole number"):
        glm_path(x, y, lams=torch.tensor(3.0))
