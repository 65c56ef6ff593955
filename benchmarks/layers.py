"""``lstsq`` and ``nnls`` beside SciPy, scikit-learn and SPAMS; their gradients beside cvxpylayers."""

import numpy as np
import scipy.optimize
import torch
from common import main, seconds, table
from sklearn.datasets import load_sample_image
from sklearn.decomposition import sparse_encode
from sklearn.feature_extraction.image import extract_patches_2d

import torchfb
from torchfb import prox


def spectra(random, bands, sources, pixels):
    """Smooth, overlapping spectra as columns, and noisy mixtures of a few of them as rows."""
    grid, A = np.linspace(0, 1, bands)[:, None], 0.3
    for _ in range(4):
        heights, centres, widths = random.random((3, sources))
        A = A + heights * np.exp(-(((grid - centres) / (0.02 + 0.1 * widths)) ** 2))
    A /= np.linalg.norm(A, axis=0)
    shares = random.dirichlet(np.full(sources, 3 / sources), pixels)
    return A, shares @ A.T + 0.002 * random.normal(size=(pixels, bands)), 0.0


def patches(random):
    """A dictionary of 256 patches of a photograph as columns, and 5000 others as rows."""
    rows = extract_patches_2d(
        load_sample_image("china.jpg").mean(2), (8, 8), max_patches=5256, random_state=0
    )
    rows = rows.reshape(-1, 64)
    rows = rows - rows.mean(1, keepdims=True) + 1e-3 * random.normal(size=rows.shape)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[:256].T.copy(), rows[256:], 0.3


def problems():
    random = np.random.default_rng(0)
    yield "Unmixing, 200 × 12, 100,000 pixels", *spectra(random, 200, 12, 100_000)
    yield "Unmixing, 500 × 60, collinear, 20,000 pixels", *spectra(random, 500, 60, 20_000)
    yield "Sparse codes, 64 × 256, 5000 patches", *patches(random)


def ours(A, B, lam):
    penalty = prox.L1(lam) if lam else prox.NonNegative()
    return torchfb.lstsq(torch.from_numpy(A), torch.from_numpy(B).T, penalty).x.T.numpy()


def loop(A, B, lam):
    if lam:
        return sparse_encode(B, A.T, algorithm="lasso_cd", alpha=lam / 2)
    return np.array([scipy.optimize.nnls(A, b)[0] for b in B])


def after_qr(A, B, lam):
    Q, R = np.linalg.qr(A)
    return None if lam else loop(R, B @ Q, lam)


def by_spams(A, B, lam):
    import spams

    return spams.lasso(B.T, D=np.asfortranarray(A), lambda1=lam / 2, pos=not lam).T.toarray()


def shared_matrix():
    solvers = {"`lstsq`": ours, "SciPy's `nnls` in a loop, or `sparse_encode`": loop}
    solvers |= {"SciPy after a QR": after_qr, "SPAMS": by_spams}
    rows = []
    for name, A, B, lam in problems():
        runs = [seconds(lambda s=s, p=(A, B, lam): s(*p), budget=1.0) for s in solvers.values()]
        values = [x is not None and ((x @ A.T - B) ** 2).sum(1) + lam * abs(x).sum(1) for _, x in runs]
        best, sizes = np.min([value for value in values if value is not False], 0), (B**2).sum(1)
        cells = [
            "" if x is None else f"{taken:.2f} s ({((value - best) / sizes).max():.0e})"
            for (taken, x), value in zip(runs, values, strict=True)
        ]
        rows.append([name, *cells])
    return table(["Problem", *solvers], rows)


def own_matrices():
    rows, random = [], np.random.default_rng(0)
    for m, n in (20, 8), (50, 20):
        A, B = random.normal(size=(2000, m, n)), random.normal(size=(2000, m))
        taken, result = seconds(lambda A=A, B=B: torchfb.nnls(torch.from_numpy(A), torch.from_numpy(B)), 1.0)
        other, x = seconds(
            lambda A=A, B=B: [scipy.optimize.nnls(*it)[0] for it in zip(A, B, strict=True)], 1.0
        )
        difference = abs(result.x.numpy() - x).max()
        rows.append([f"{m} × {n}", f"{1e3 * taken:.0f} ms", f"{1e3 * other:.0f} ms", f"{difference:.0e}"])
    return table(["2000 matrices", "`nnls`", "SciPy in a loop", "Greatest difference"], rows)


def gradients():
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    torch.manual_seed(0)
    A = torch.randn(50, 20, dtype=torch.float64, requires_grad=True)
    B, weights = torch.randn(256, 50, dtype=torch.float64), torch.randn(256, 20, dtype=torch.float64)
    x, matrix, b = cp.Variable(20), cp.Parameter((50, 20)), cp.Parameter(50)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b)), [x >= 0]), [matrix, b], [x])
    ways = {"`nnls`": lambda: torchfb.nnls(A, B.T).x.T, "cvxpylayers": lambda: layer(A, B)[0]}
    direction, rows = torch.randn_like(A), []
    up, down = (loop((A + h * direction).detach().numpy(), B.numpy(), 0) for h in (1e-7, -1e-7))
    slope = float(((up - down) * weights.numpy()).sum()) / 2e-7
    for name, solve in ways.items():
        forward, found = seconds(solve, 1.0)
        backward, (gradient,) = seconds(
            lambda x=found: torch.autograd.grad(x, A, weights, retain_graph=True), 1.0
        )
        difference = f"{abs(float((gradient * direction).sum()) - slope) / float(gradient.norm()):.0e}"
        rows.append([name, f"{1e3 * forward:.1f} ms", f"{1e3 * backward:.1f} ms", difference])
    return table(["256 problems of 50 × 20", "Forward", "Backward", "Gradient's error"], rows)


if __name__ == "__main__":
    main(__file__, [shared_matrix, own_matrices, gradients])
