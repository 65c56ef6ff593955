"""The part of the checkpoint and DDP tests that runs in other processes."""

from dataclasses import dataclass

import torch
from torch.nn.parallel import DistributedDataParallel

from tests.optim.common import FORMS, Run, X, Y, linear
from torchfb import methods


@dataclass(frozen=True)
class HeavyBall(methods.Method):
    """A user's method, with a float, an integer tensor and a float tensor in its memory."""

    def update(self, problem, state):
        count = state.memory.get("count", torch.tensor(0, device=state.x.device))
        assert count.dtype == torch.int64
        velocity = state.memory.get("velocity", torch.zeros_like(state.x))
        weight = state.memory.get("weight", 0.5)
        trial = methods.backtrack(problem, state.x + weight * velocity, methods.DescentTest(), 1.0, 0.5)
        return state.advance(
            trial.x, trial.step, velocity=trial.x - state.x, count=count + 1, weight=0.9 * weight
        )


# A method, and whether it gets mini-batches.
CASES = [
    *((method, False) for method in [*FORMS, "broyden", HeavyBall()]),
    ("auto", True),
    ("stochastic", True),
]


def resume(path, method, batches):
    run = Run(method)
    weights, state = torch.load(path, weights_only=True)
    run.model.load_state_dict(weights)
    run.optimizer.load_state_dict(state)
    return run.steps(12, batches).x


def train_together(rank, method, batches):
    run = Run(method, DistributedDataParallel(linear()))

    def half():
        return (run.model(X[run.rows][rank::2]) - Y[run.rows][rank::2]).square().mean()

    return run.steps(12, batches, closure=half).x


def main(folder, rank):
    resumed = [resume(folder / f"checkpoint{index}.pt", *case) for index, case in enumerate(CASES)]
    together = [train_together(rank, *case) for case in CASES]
    alone = Run(lam=0.1 + rank, synchronize=False).steps(3 + rank).x
    return {"resumed": resumed, "together": together, "alone": alone}
