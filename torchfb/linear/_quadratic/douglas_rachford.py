"""The Douglas–Rachford iteration, which is ADMM, for the LASSO.

Both terms take a backward step, so nearly collinear columns do not slow it as they slow coordinate descent
and FISTA.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchfb.linear._admm import RELAXATION, rebalancing
from torchfb.linear._quadratic.squared_error import GramQuadratic, Lassos, Quadratic, RowQuadratic
from torchfb.linear._tuning import FACTORISATIONS, FEW_COLUMNS, RHO_SPREAD, RHO_TOLERANCE

_FIRST_RHO = 10.0  # times lam/lam_max and the mean curvature: suits Gaussian and collinear columns
_LEAST_BULK = 0.01  # of the mean curvature; a single column has none besides its sum
_RHO_RANGE = 1e-150, 1e150  # so that products of two stay finite
_SINGLE_CONDITION = 1e6  # up to this condition number, a float32 solve still gains a digit


class DouglasRachford:
    """The iteration, on scaled columns, with a step 1/ρ for each problem:

    z = prox of the penalties at y;  x = prox of the squared error at 2z − y;  y ← y + 1.7(x − z).

    The second prox is taken as a correction to the last point whose gradient is known in float64. Its linear
    solve therefore needs only a few digits, as in iterative refinement.
    """

    def __init__(self, lassos: Lassos, x: Tensor, correlation: Tensor) -> None:
        quadratic = lassos.quadratic
        assert isinstance(quadratic, GramQuadratic | RowQuadratic)
        self._scale, self._resolvent = quadratic.scale, Resolvent(quadratic)
        self._lam, self._l2 = lassos.lam[:, None] / self._scale, lassos.l2[:, None] / self._scale.square()
        self._has_l2 = bool(lassos.l2.any())
        ratio = (lassos.lam / (2 * lassos.cross.abs().amax(1))).clamp(max=1)
        curvature = _bulk_curvature(quadratic)
        self._set_rho(_FIRST_RHO * ratio[:, None] * curvature + 2 * self._l2.amin(1, keepdim=True))
        z, descent = x * self._scale, 2 * correlation / self._scale
        self._y = z + (descent.clamp(-self._lam, self._lam) + 2 * self._l2 * z) / self._rho
        self._anchor(z, descent)

    def step(self) -> None:
        """One iteration."""
        self._before = y = self._y
        w = self._dual(y)
        z = y - w
        x = self._resolvent((z - w).sub_(self._preimage)).add_(self._image)
        self._y = y.add(x.sub_(z), alpha=RELAXATION)

    def point(self) -> Tensor:
        """z in the original units. It has exact zeros."""
        z = self._y - self._y.clamp(self._lower, self._upper)
        return (z if self._shrink is None else z * self._shrink) / self._scale

    def adapt(self, kept: Tensor | slice, correlation: Tensor) -> None:
        """Go on with the ``kept`` problems, whose ``correlation`` at the point is given, at a new ρ."""
        w = self._dual(self._y)
        z, z_before = self._y - w, self._before - self._dual(self._before)
        x = z_before.add(self._y - self._before, alpha=1 / RELAXATION)
        factor = rebalancing(x, z, z_before, w)[kept, None]
        z, w, rho, self._lam, self._l2 = (part[kept] for part in (z, w, self._rho, self._lam, self._l2))
        self._set_rho(rho * factor)
        self._y = z.addcmul(w, rho / self._rho)
        self._anchor(z, 2 * correlation / self._scale)

    def _set_rho(self, wanted: Tensor) -> None:
        self._rho = rho = self._resolvent.tune(wanted.clamp(*_RHO_RANGE))
        self._upper = self._lam / rho
        self._lower = -self._upper
        self._shrink = 1 / (1 + 2 * self._l2 / rho) if self._has_l2 else None

    def _anchor(self, z: Tensor, descent: Tensor) -> None:
        """Note the point that the prox of the squared error maps to z."""
        self._image, self._preimage = z, z - descent.addcmul(self._l2, z, value=2).div_(self._rho)

    def _dual(self, y: Tensor) -> Tensor:
        """w = y − z."""
        clipped = y.clamp(self._lower, self._upper)
        return clipped if self._shrink is None else y.lerp(clipped, self._shrink)


def _bulk_curvature(quadratic: Quadratic) -> Tensor:
    """The mean eigenvalue of the scaled 2G, less the share of the columns' sum.

    Uncentred columns have most of their length in that one direction, which says nothing of the others.
    """
    scale = quadratic.scale
    mean = (quadratic.diagonal / scale.square()).mean()
    along_sum = quadratic.times(1 / scale[None])[0] @ (1 / scale) / len(scale) ** 2
    return 2 * (mean - along_sum).clamp(min=_LEAST_BULK * mean)


class Resolvent:
    """(I + 2G/ρ)⁻¹ for the scaled columns, applied to each row of a matrix.

    Problems whose ρ are alike share one ρ and its Cholesky factor. If they are not, or the solve lasts, or
    round-off interferes, one eigendecomposition serves every ρ from then on.
    """

    def __init__(self, quadratic: GramQuadratic | RowQuadratic) -> None:
        self._quadratic = quadratic
        self._factor: Tensor | None = None
        self._shared = 0.0
        known = "spectrum" in vars(quadratic)  # an earlier solve has paid for it
        self._factorisations_left = 0 if known or len(quadratic.scale) <= FEW_COLUMNS else FACTORISATIONS

    def tune(self, rho: Tensor) -> Tensor:
        """Prepare for about this ``rho``, which is (problems, 1), and return the value really used."""
        if self._factorisations_left and isinstance(self._quadratic, GramQuadratic):
            self._factorisations_left -= 1
            if self._share(self._quadratic, rho):
                return torch.full_like(rho, self._shared)
        self._factor, self._factorisations_left = None, 0
        values, self._basis = self._quadratic.spectrum
        self._gain = values / (values + rho / 2)
        return rho

    def __call__(self, v: Tensor) -> Tensor:
        if self._factor is None:
            return v.addmm((v @ self._basis).mul_(self._gain), self._basis.T, alpha=-1)
        size = v.abs().amax(1, keepdim=True).clamp_(min=_RHO_RANGE[0])  # brings v into float32's range
        half = solve_triangular(self._factor, (v / size).to(self._factor.dtype).T, upper=False)
        return solve_triangular(self._factor.T, half, upper=True).T * size

    def _share(self, quadratic: GramQuadratic, rho: Tensor) -> bool:
        """Try to serve all of ``rho`` with one Cholesky factor."""
        trace = (quadratic.diagonal / quadratic.scale.square()).sum()
        low, high, middle, trace = torch.stack([*rho.aminmax(), rho.log().mean().exp(), trace]).tolist()
        if self._factor is None and high > RHO_SPREAD * low:
            return False
        if self._shared / RHO_TOLERANCE < middle < self._shared * RHO_TOLERANCE:
            return True
        dtype = torch.float32 if 2 * trace < _SINGLE_CONDITION * middle else torch.float64
        factors = (2 / middle) ** 0.5 / quadratic.scale
        matrix = (quadratic.gram * factors).mul_(factors[:, None]).to(dtype)
        matrix.diagonal().add_(1)
        self._shared, (self._factor, failed) = middle, torch.linalg.cholesky_ex(matrix)
        return not failed
