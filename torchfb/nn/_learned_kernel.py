"""The kernel of the learned layer, and its fit to the leave-one-out error of kernel ridge regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchfb.nn._learned_curves import interpolate, levels_of

METRICS = 2  # one can take a broad trend, and one the detail in a few inputs
DIRECTIONS = 8  # mixtures of the inputs that also count in a distance

# The values below were chosen on rows held out of the training rows of benchmarks/accuracy.py's tables.
_MOST_STEPS, _RATE = 60, 0.15
_ROWS_PER_STEP = 16  # more steps on a small table fit its noise
_BATCH = 256  # a step costs the cube of this
_FIRST_DISTANCE = 0.35  # from the mean to a typical row, before any learning
_FIRST_LOG_RIDGE = -1.5
_PRIOR = 300.0  # on the parameters' squares, over rows^1.5: it keeps a small table's layer near its start

_CUSP = 1e-4  # added to squared distances: the root would magnify their round-off, and has no slope at 0
_LEAST_RIDGE = 1e-3  # above the round-off of a float32 kernel matrix
_LEAST_ERROR = 1e-3  # of the targets' variance: a batch of one class has no error to take the logarithm of


def kernel(a: Tensor, b: Tensor, metrics: Tensor, directions: Tensor, shares: Tensor) -> Tensor:
    """Σ share·exp(−distance) over the metrics, between each row of ``a`` and each row of ``b``."""

    def embedded(rows: Tensor, metric: Tensor) -> Tensor:
        rows = rows * metric
        return torch.cat([rows, rows @ directions], dim=1)

    def writable(values: Tensor) -> Tensor:
        """A copy only if autograd needs the values kept. Allocating costs more than the arithmetic."""
        return values.clone() if values.requires_grad else values

    def term(index: int) -> Tensor:
        u, v = embedded(a, metrics[index]), embedded(b, metrics[index])
        squares = (u.square().sum(1, keepdim=True) + v.square().sum(1)).addmm_(u, v.T, alpha=-2)
        distances = squares.clamp_(min=0).add_(_CUSP).sqrt_()
        return writable(distances).neg_().add_(shares[index].log()).exp_()

    return reduce(Tensor.add_, map(term, range(1, METRICS)), writable(term(0)))


@dataclass(frozen=True)
class KernelFit:
    """The curves' levels and the kernel's arguments."""

    levels: Tensor
    metrics: Tensor
    directions: Tensor
    shares: Tensor


@torch.inference_mode(False)
@torch.enable_grad()
def fit_kernel(
    rises: Tensor, segment: Tensor, along: Tensor, targets: Tensor, weights: Tensor, random: torch.Generator
) -> KernelFit:
    """Learn from located rows, starting at the curves with these ``rises``.

    Every second batch is a row's nearest neighbours. A random batch alone is too sparse to show the
    detail that the whole table can resolve.
    """
    rises, segment, along, targets, weights = (t.clone() for t in (rises, segment, along, targets, weights))
    rows, inputs = along.shape
    variance = interpolate(levels_of(rises), segment, along).var(0, correction=0).sum()
    first_metric = _FIRST_DISTANCE / variance.where(variance > 0, 1).sqrt()

    def draws(*shape: int) -> Tensor:
        return torch.randn(shape, generator=random, dtype=torch.float32, device="cpu").to(along)

    def shuffled() -> Tensor:
        return torch.randperm(rows, generator=random, device="cpu").to(along.device)

    # Logarithms of factors, but for the directions. The draws make the metrics differ.
    bends, relevance, mixing = (
        torch.zeros_like(rises),
        draws(METRICS, inputs) / 2,
        0.3 * draws(inputs, DIRECTIONS),
    )
    sizes, logits, ridge = along.new_zeros(METRICS, 1), along.new_zeros(METRICS), along.new_zeros(())

    def levels() -> Tensor:
        return levels_of(rises * bends.exp())

    def arguments() -> tuple[Tensor, Tensor, Tensor]:
        return first_metric * (relevance + sizes).exp(), mixing / 2, logits.softmax(0)

    def inverse_of(batch: Tensor) -> Tensor:
        """The inverse of the batch's kernel matrix, with a ridge and an intercept."""
        z = interpolate(levels(), segment[batch], along[batch])
        z = z - z.detach().mean(0)
        diagonal = _LEAST_RIDGE + (_FIRST_LOG_RIDGE + ridge).exp() / weights[batch]
        return torch.linalg.inv_ex(kernel(z, z, *arguments()) + 1 + diagonal.diag()).inverse

    @torch.no_grad()
    def neighbours(row: Tensor) -> Tensor:
        z = interpolate(levels(), segment, along)
        return kernel(z[row] - z[row], z - z[row], *arguments())[0].topk(_BATCH).indices

    def loss(step: int) -> Tensor:
        batch = neighbours(shuffled()[:1]) if step % 2 and rows > _BATCH else shuffled()[:_BATCH]
        inverse = inverse_of(batch)
        left_out = inverse @ targets[batch] / inverse.diagonal()[:, None]
        error = weights[batch] @ left_out.square().sum(1) / weights[batch].sum()
        prior = bends.square().sum() + relevance.square().sum() / 8 + mixing.square().sum()
        return (error + _LEAST_ERROR).log() / 2 + _PRIOR * prior / rows**1.5

    _adam(loss, [bends, relevance, mixing, sizes, logits, ridge], min(_MOST_STEPS, rows // _ROWS_PER_STEP))

    centred = levels() - interpolate(levels(), segment, along).mean(0)
    return KernelFit(centred, *arguments())


def _adam(loss: Callable[[int], Tensor], parameters: list[Tensor], steps: int) -> None:
    """Adam with short memories, at a rate that falls to 0 over the second half.

    torch.optim's would import the compiler, which takes longer than a small table's whole fit.
    """
    moments = [(torch.zeros_like(p.requires_grad_()), torch.zeros_like(p)) for p in parameters]
    for step in range(steps):
        gradients = torch.autograd.grad(loss(step), parameters)
        rate = _RATE * min(1, 2 * (1 - step / steps))
        for parameter, gradient, (mean, square) in zip(parameters, gradients, moments, strict=True):
            mean.lerp_(gradient, max(0.2, 1 / (step + 1)))
            square.lerp_(gradient.square(), max(0.05, 1 / (step + 1)))
            parameter.detach().addcdiv_(mean, square.sqrt() + 1e-6, value=-rate)
    for parameter in parameters:
        parameter.requires_grad_(False)
