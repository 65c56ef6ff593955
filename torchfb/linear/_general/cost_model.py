"""When second-order work pays. These choices change the time that a solve takes, and never its certificate.

Costs are in multiplications of a large float32 matrix product, as measured by benchmarks/glm.py. Work that
looks too costly at first is done after all once the engine has spent as much, which shows a hard problem.
"""

from __future__ import annotations

from torchfb.linear._general.objective import TotalLoss

MOST_ENTRIES = 4096  # of a Hessian's side, which then takes 128 MB
STACKED_PREDICTORS = 2**21  # in a stack of problems, which holds a dozen arrays of that size
_CALLS = 2e7  # the fixed cost of an engine iteration
_DENSE_READ, _SPARSE_READ = 8, 40  # reading an entry, which is what a product with few outputs costs
_PASSES_PER_STEP = 15  # engine iterations that do about as much as one Newton step
_NEWTON_STEPS = 6  # of a solve from a fair start
_PASSES_SAVED = 40  # by a factorisation, in an ordinary solve
_TALL = 100  # rows for each column, at which the Hessian is much like the Gram matrix
_INNER_SOLVE = 10 * _CALLS  # what an engine iteration takes longer under a prox with no Jacobian
_STACK = 20 * _CALLS  # arithmetic for a Newton step of a stack: a few times the fixed cost of its calls
_ELEMENTWISE, _FACTORISATION = 1e3, 1e6  # a step's work on a row or a column; and the least on a Hessian
_SPLITTING_ITERATIONS, _EIGENVECTORS = 100, 10  # for one model; and an eigendecomposition over its side³


def newton_pays(smooth: TotalLoss, entries: int, passes: int) -> bool:
    """Whether a Newton step on so many entries beats the engine, which has made ``passes`` in this solve."""
    (rows, stored), outputs = smooth.size, smooth.y.shape[1]
    share = min(1.0, entries / smooth.matrix.shape[1])
    if smooth.matrix.sparse and outputs == 1:
        hessian = (stored * share) ** 2 / rows * _SPARSE_READ
    else:
        hessian = rows * entries**2 * min(outputs, 2)
    worth = max(_PASSES_PER_STEP, passes / _NEWTON_STEPS) * _pass(smooth, share)
    return entries <= MOST_ENTRIES and hessian + 2 * entries**3 <= worth


def engine_goes_first(smooth: TotalLoss, passes: int) -> bool:
    """Whether to try it before Newton's method under a ridge. On tall, whitened rows it needs few passes."""
    is_tall = smooth.size[0] >= _TALL * smooth.matrix.shape[1] and not smooth.matrix.stacks
    return is_tall and passes < _PASSES_SAVED and rotation_pays(smooth, 0)


def stack_size(smooth: TotalLoss, entries: int) -> int:
    """How many problems of so many entries to step together. More would start too far from their optima."""
    (rows, columns), outputs = smooth.matrix.shape, smooth.y.shape[1]
    hessian = rows * entries**2 * min(outputs, 2) + 2 * entries**3 + _FACTORISATION
    return int(_STACK / (hessian + (_ELEMENTWISE * (rows + columns) + 4 * rows * columns) * outputs))


def model_pays(smooth: TotalLoss, columns: int, passes: int, has_jacobian: bool) -> bool:
    """The same for a step whose model on so many columns is minimised by Douglas–Rachford."""
    rows, outputs, exact = smooth.size[0], smooth.y.shape[1], smooth.loss.is_squared_error
    side = columns if exact else columns * outputs
    iterations = _SPLITTING_ITERATIONS * (_CALLS / 10 + 4 * side**2 * max(outputs * exact, _DENSE_READ))
    cost = (rows * side**2 * 2 + _EIGENVECTORS * side**3 + iterations) * (1 if exact else _NEWTON_STEPS)
    each = _pass(smooth, columns / smooth.matrix.shape[1]) + (0 if has_jacobian else _INNER_SOLVE)
    return side <= MOST_ENTRIES and cost <= max(_PASSES_SAVED, passes) * each


def rotation_pays(smooth: TotalLoss, passes: int) -> bool:
    """Whether to turn the columns into principal components, after ``passes`` of the engine."""
    rows, columns = smooth.size[0], smooth.matrix.shape[1]
    if smooth.is_chunked:  # a sample gives the components, and the rows are not turned
        rows = smooth.least_sample.size[0] // 3
    cost = 3 * rows * columns**2 + _EIGENVECTORS * columns**3
    affordable = not smooth.matrix.sparse and columns <= MOST_ENTRIES
    return affordable and cost <= max(_PASSES_SAVED, passes) * _pass(smooth, 1.0)


def _pass(smooth: TotalLoss, share: float) -> float:
    """An engine iteration on this share of the columns."""
    read = max(smooth.y.shape[1], _DENSE_READ) * (_SPARSE_READ / _DENSE_READ if smooth.matrix.sparse else 1)
    return _CALLS + 2 * smooth.size[1] * share * read
