"""A scale for each variable, learnt from the quasi-Newton pairs."""

from __future__ import annotations

import math

from torch import Tensor

from torchfb.methods._lbfgs import Pairs
from torchfb.methods._probes import norm, random_signs
from torchfb.methods._problem import Problem, Trial

_EVERY = 4  # pairs between two updates of the scales
_UNEVEN = 100  # a ratio of scales below which L-BFGS is as fast without them
_FLAT = 1000  # the ratio of curvatures that confirms it


class Scaling:
    """The change of variables x = scales·u in which f's Hessian has an even diagonal.

    Scales are powers of two, so the change is exact: zeros stay zeros, and bounds still hold. Until the
    variables prove to be uneven there are none, and u is x.

    Attributes:
        blocks: The penalty as a function of u.
    """

    def __init__(self, problem: Problem, scales: Tensor | None) -> None:
        self._problem, self.blocks, self._scales = problem, problem.blocks, scales
        if scales is not None:  # an optimizer's penalty may have changed to one that couples more entries
            self._scales = problem.blocks.pooled(scales).log2().round_().exp2_()
            self.blocks = problem.blocks.rescaled(self._scales)

    @property
    def memory(self) -> dict[str, Tensor]:
        """What a state must hold to give this scaling again."""
        return {} if self._scales is None else {"scales": self._scales}

    @property
    def is_identity(self) -> bool:
        """Whether u is x."""
        return self._scales is None

    def times(self, v: Tensor) -> Tensor:
        """x from u, or the gradient in u from that in x."""
        return v if self._scales is None else v * self._scales

    def over(self, v: Tensor) -> Tensor:
        """u from x."""
        return v if self._scales is None else v / self._scales

    def learn(self, pairs: Pairs, x: Tensor, step: float) -> Tensor | None:
        """Move the scales halfway to those that the pairs suggest, and return the factors, if it is time.

        A variable that has shown no curvature keeps its scale. One whose gradient is all round-off would
        get an ever larger one, so scales are bounded about their median.
        """
        # Until there are scales, check ever less often, so that well-scaled problems pay little.
        every = _EVERY if self._scales is not None else max(_EVERY, 2 ** pairs.count.bit_length() // 4)
        if pairs.count % every:
            return None
        roots = pairs.root_diagonal().view_as(x)
        logs = self._problem.blocks.pooled(roots.div_(roots.max()).square_()).log2().div_(2)
        logs.nan_to_num_(math.nan, neginf=math.nan)
        logs = logs.sub_(logs.nanmedian()).nan_to_num_(0)
        if self._scales is None and not self._is_uneven(logs, x, step):
            return None
        eps, scales = self._problem.eps(x), self.times(logs.div_(-2).round_().exp2_())
        scales = scales.div_(scales.median()).clamp_(eps, 2 ** round(-math.log2(eps) / 2))
        factors, self._scales = self.over(scales), scales
        pairs.rescale(factors)
        return factors

    def _is_uneven(self, logs: Tensor, x: Tensor, step: float) -> bool:
        """Whether some variables curve far less than ``step`` allows for.

        Those that have hardly moved also look flat in the pairs, so a call of f checks them.
        """
        flat = (logs < logs.max() - math.log2(_UNEVEN)) & (x != 0)  # a variable held at zero slows nothing
        if not flat.any():
            return False
        problem, direction = self._problem, random_signs(x) * flat
        length = problem.eps(x) ** (1 / 3) * norm(x) / norm(direction)
        probe = Trial(problem, x, step, problem.project(x.add(direction, alpha=length)))
        return _FLAT * step * abs(probe.curvature) < probe.distance**2
