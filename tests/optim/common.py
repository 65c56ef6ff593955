"""A regression whose optimum is certified, and a model that counts its closure's calls."""

import copy

import torch
from torch import nn
from torch.nn.functional import mse_loss

import torchfb
from torchfb import prox

FORMS = ["auto", "quasi_newton", "accelerated", "stochastic", "inertial_two_step"]
EXACT = ["auto", "quasi_newton", "accelerated", "cruz_nghia"]
LAM = 0.1

_random = torch.Generator().manual_seed(0)
X = torch.randn(64, 6, generator=_random, dtype=torch.float64)
Y = X[:, :1] - 2 * X[:, 1:2] + 3 + 0.3 * torch.randn(64, 1, generator=_random, dtype=torch.float64)


def optimum(lam=LAM):
    """The weights and then the bias."""
    result = torchfb.lasso(X, Y[:, 0], lam * len(X), intercept=True, tol=1e-14)
    return torch.cat([result.x, result.intercept.reshape(1)])


def linear(dtype=torch.float64):
    model = nn.Linear(6, 1, dtype=dtype)
    nn.init.constant_(model.weight, 0.1)
    nn.init.zeros_(model.bias)
    return model


def network(*middle):
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 1)).double()


class Run:
    """A model, with an L1 penalty on its matrices, and its optimizer."""

    def __init__(self, method="auto", model=None, lam=LAM, scale=1.0, **options):
        lam = 0.0 if method == "broyden" and lam == LAM else lam  # under L1 it would be quasi_newton
        self.model, self.scale = linear() if model is None else model, scale
        self.rows, self.calls = slice(None), 0
        groups = [
            {"params": [p for p in self.model.parameters() if p.ndim > 1], "penalty": prox.L1(lam * scale)},
            {"params": [p for p in self.model.parameters() if p.ndim == 1]},
        ]
        self.optimizer = torchfb.ForwardBackward(groups, method=method, module=self.model, **options)

    def loss(self):
        like = next(self.model.parameters())
        return self.scale * mse_loss(self.model(X[self.rows].to(like)), Y[self.rows].to(like))

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss

    def steps(self, number, batches=False, closure=None, scheduler=None):
        """Take steps, on the four quarters of the rows in turn if ``batches``."""
        for index in range(number):
            self.rows = slice(index % 4, None, 4) if batches else slice(None)
            self.optimizer.step(closure or self.closure)
            if scheduler:
                scheduler.step()
        self.rows = slice(None)
        return self

    @property
    def x(self):
        return torch.cat([p.detach().flatten() for p in self.model.parameters()])

    @property
    def objective(self):
        return float(self.loss().detach() + self.optimizer.penalty_value()) / self.scale

    def snapshot(self):
        """All that a failed step must leave alone."""
        saved = self.model.state_dict(), self.optimizer.state_dict(), torch.get_rng_state()
        return copy.deepcopy(saved)


def identical(found, wanted):
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


def close(found, wanted, tolerance=1e-5):
    torch.testing.assert_close(found.cpu().double(), wanted.cpu().double(), atol=tolerance, rtol=0)
