"""One training run of benchmarks/minibatch.py, with ``ForwardBackward`` or a peer."""

import time
from dataclasses import dataclass
from functools import partial

import torch
from torch.utils._pytree import tree_leaves

import torchfb
from torchfb import prox

BETAS, WARM_UP = (0.9, 0.99), 15


@dataclass(frozen=True)
class Run:
    curve: list  # seconds of training, and the held-out objective then
    calls: float  # of the closure, in a step
    state: float  # in copies of the weights

    @property
    def seconds(self):
        return self.curve[-1][0]

    @property
    def loss(self):
        return self.curve[-1][1]


def ours(task, weights, matrices, rate, steps, told=True):
    """``told`` is whether it is given the length of the run."""
    others = [weight for weight in weights if weight.ndim < 2]
    groups = [{"params": matrices, "penalty": task.penalty}, {"params": others}]
    optimizer = torchfb.ForwardBackward(groups, module=task.model, steps=steps if told else None)
    return [optimizer], lambda loss, step: optimizer.step(loss)


def peer(build, task, weights, matrices, rate, steps, scheduled=True):
    """A penalty is added to the loss, and a constraint is projected onto after each step."""
    optimizers = build(weights, rate)
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    is_constraint = isinstance(task.penalty, prox.Constraint)

    def take_step(loss, step):
        for group in groups if scheduled else ():
            group["lr"] = rate * min(
                (step + 1) / min(WARM_UP, 0.08 * steps), 1, (steps - step) / (0.7 * steps)
            )
        for optimizer in optimizers:
            optimizer.zero_grad()
        (loss() if task.penalty is None or is_constraint else loss() + penalty_of(task, matrices)).backward()
        for optimizer in optimizers:
            optimizer.step()
        for matrix in matrices if is_constraint else ():
            matrix.data.clamp_(task.penalty.lower, task.penalty.upper)

    return optimizers, take_step


def penalty_of(task, matrices):
    if isinstance(task.penalty, prox.L1):
        return task.penalty.lam * sum(matrix.abs().sum() for matrix in matrices)
    if isinstance(task.penalty, prox.GroupL2):
        return task.penalty.lam * sum(matrix.norm(dim=1).sum() for matrix in matrices)
    return 0.0


def adamw(weights, rate):
    return [torch.optim.AdamW(weights, rate, BETAS, weight_decay=0, fused=True)]


def muon(weights, rate):
    """It takes only matrices, and is meant for the hidden ones."""
    matrices = [weight for weight in weights if weight.ndim == 2]
    hidden = {id(weight): weight for weight in matrices[1:-1]}
    others = adamw([weight for weight in weights if id(weight) not in hidden], rate)
    return [torch.optim.Muon(hidden.values(), rate, 0.0, adjust_lr_fn="match_rms_adamw"), *others]


def prodigy(weights, rate):
    from prodigyopt import Prodigy

    return [Prodigy(weights)]


def schedule_free(weights, rate):
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(weights, warmup_steps=WARM_UP)
    optimizer.train()
    return [optimizer]


OPTIMIZERS = {
    "ours": ours,
    "no steps": partial(ours, told=False),
    "AdamW": partial(peer, adamw),
    "Muon": partial(peer, muon),
    "Prodigy": partial(peer, prodigy),
    "Schedule-free": partial(peer, schedule_free, scheduled=False),
}


def has_hidden_matrices(build):
    return sum(weight.ndim == 2 and weight.requires_grad for weight in build().model.parameters()) > 2


def train(build, name, seed, rate=1.0, length=1.0, points=1):
    """``length`` is a factor on the task's steps, and ``points`` how often it is scored, untimed."""
    torch.manual_seed(seed)
    task = build()
    model, steps = task.model.train(), round(length * task.steps)
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    matrices = [weight for weight in weights if weight.ndim > 1]
    optimizers, take_step = OPTIMIZERS[name](task, weights, matrices, rate, steps)
    batches = torch.randint(len(task.train[0]), (steps, task.batch_size))
    curve, seconds, calls = [], 0.0, 0

    def loss(x, y):
        nonlocal calls
        calls += 1
        return task.loss(model(x), y)

    @torch.no_grad()
    def held_out():
        if averaged := name == "Schedule-free":  # it predicts with other weights, which BatchNorm must see
            optimizers[0].eval()
            has_statistics = any(isinstance(module, torch.nn.BatchNorm2d) for module in model.modules())
            for rows in batches[:30] if has_statistics else ():
                model(task.train[0][rows])
        x, y = task.held_out
        objective = task.loss(model.eval()(x), y) + penalty_of(task, matrices)
        model.train()
        if averaged:
            optimizers[0].train()
        return float(objective.nan_to_num(torch.inf))

    for part in torch.arange(steps).tensor_split(points):
        began = time.process_time()
        for step in part.tolist():
            take_step(partial(loss, *(each[batches[step]] for each in task.train)), step)
        seconds += time.process_time() - began
        curve.append((seconds, held_out()))
    saved = tree_leaves([list(optimizer.state.values()) for optimizer in optimizers])
    state = sum(each.numel() for each in saved if torch.is_tensor(each)) / sum(map(torch.numel, weights))
    return Run(curve, calls / steps, state)
