"""Learn an L1 strength for each feature from the validation loss, on simulated data.

Run it with ``python examples/learned_strengths.py``. Neither choice of strengths sees the test rows.
"""

import torch

import torchfb
from torchfb import prox


def main(steps=60, seed=0):
    torch.manual_seed(seed)
    X = torch.randn(2400, 60, dtype=torch.float64)
    y = X[:, :10].sum(1) + 2 * torch.randn(2400)
    train, validation, test = slice(100), slice(100, 400), slice(400, None)

    def error(lam, rows):
        w = torchfb.lstsq(X[train], y[train], prox.L1(lam)).x
        return (X[rows] @ w - y[rows]).square().mean()

    single = min(torch.logspace(0, 3, 40).tolist(), key=lambda lam: error(lam, validation))
    logs = torch.full((60,), single, dtype=X.dtype).log().requires_grad_()
    optimizer = torch.optim.Adam([logs], lr=0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        error(logs.exp(), validation).backward()
        optimizer.step()

    errors = error(single, test).item(), error(logs.detach().exp(), test).item()
    print(f"Test error: {errors[0]:.2f} with the best single strength, {errors[1]:.2f} with one each")
    return errors


if __name__ == "__main__":
    main()
