"""What ``pruning.compress`` is measured beside, and the short fine-tune that every method gets."""

import copy
from functools import partial

import torch
import torch_pruning
from torch import nn

from torchfb import Proximal, pruning


def by_magnitude(problem, share, ignored, **options):
    """Torch-Pruning removes the channels of least group magnitude. ``ignored`` picks layers by name."""
    model = copy.deepcopy(problem.model)
    layers = dict(model.named_modules())
    heads = {x.query: x.num_attention_heads for x in layers.values() if hasattr(x, "query")}
    heads |= {x.key: heads[x.query] for x in layers.values() if hasattr(x, "query")}
    heads |= {x.value: heads[x.query] for x in layers.values() if hasattr(x, "query")}
    torch_pruning.pruner.BasePruner(
        model,
        problem.calibration[0],
        torch_pruning.importance.GroupMagnitudeImportance(p=2),
        pruning_ratio=share,
        ignored_layers=[layer for name, layer in layers.items() if ignored(name)],
        forward_fn=problem.forward,
        num_heads=heads,
        **options,
    ).step()
    for layer in layers.values():
        if hasattr(layer, "query"):
            layer.all_head_size = layer.query.out_features
            layer.num_attention_heads = layer.all_head_size // layer.attention_head_size
    return model


@torch.no_grad()
def sparsegpt(problem, target):
    """Frantar and Alistarh (2023), for GPT-2: layer by layer, on the inputs of the model so far."""
    model = copy.deepcopy(problem.model)
    blocks = model.transformer.h
    calls = [arguments(blocks[0], partial(problem.forward, model, batch)) for batch in problem.calibration]
    for block in blocks:
        for layer in (layer for layer in block.modules() if hasattr(layer, "nf")):
            inputs = (arguments(layer, partial(block, *args, **kwargs))[0][0] for args, kwargs in calls)
            sweep(layer.weight, sum(x.flatten(0, 1).T @ x.flatten(0, 1) for x in inputs), target)
        calls = [((block(*args, **kwargs), *args[1:]), kwargs) for args, kwargs in calls]
    return model


def arguments(module, run):
    """What ``run`` first passes to the module, where it is stopped."""

    def stop(_, args, kwargs):
        raise InterruptedError(args, kwargs)

    with module.register_forward_pre_hook(stop, with_kwargs=True):
        try:
            run()
        except InterruptedError as stopped:
            return stopped.args


def sweep(weight, gram, target, width=128):
    """Prune an (inputs, outputs) matrix in place, row by row; later rows take up each one's error."""
    gram.diagonal().add_(0.01 * gram.diagonal().mean())
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    for first in range(0, len(weight), width):
        part, rest = slice(first, first + width), slice(first + width, None)
        rows, local, errors = weight[part], factor[part, part], torch.zeros_like(weight[part])
        pivots = local.diagonal()[:, None]
        saliency = (rows / pivots).abs()
        gone = torch.zeros_like(rows, dtype=torch.bool)
        if target != "2:4":
            gone = saliency <= saliency.flatten().kthvalue(round(target * saliency.numel())).values
        for i in range(len(rows)):
            if target == "2:4" and i % 4 == 0:
                least = (rows[i : i + 4] / pivots[i : i + 4]).abs().topk(2, 0, largest=False).indices
                gone[i : i + 4].scatter_(0, least, True)
            errors[i] = rows[i] * gone[i] / pivots[i]
            rows[i:] -= local[i, i:, None] * errors[i]
        rows.masked_fill_(gone, 0)
        weight[rest] -= factor[part, rest].T @ errors


def fine_tuned(problem, model, settings):
    """The model, fine-tuned with the settings that end closest to the original on calibration batches."""

    @torch.no_grad()
    def distance(tuned):
        pairs = ([problem.forward(m, x) for m in (tuned, problem.model)] for x in problem.calibration[::4])
        return sum(problem.loss(*pair) for pair in pairs)

    candidates = [one_pass(problem, model, **each) for each in settings]
    return min(candidates, key=distance) if len(candidates) > 1 else candidates[0]


def one_pass(problem, model, lr, trains_batch_norm=False):
    """One pass of AdamW over the tuning batches, towards the original's outputs. Zeros stay zero."""
    torch.manual_seed(0)
    model, steps = copy.deepcopy(model).train(trains_batch_norm), len(problem.tuning)
    for layer in model.modules():
        if isinstance(layer, nn.Embedding):
            layer.requires_grad_(False)
    optimizer = Proximal(torch.optim.AdamW(pruning.keep_zeros(model), lr, weight_decay=0, fused=True))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, steps, cycle_momentum=False)
    for batch in problem.tuning:
        with torch.no_grad():
            expected = problem.forward(problem.model, batch)
        optimizer.zero_grad()
        problem.loss(problem.forward(model, batch), expected).backward()
        optimizer.step()
        schedule.step()
    return model.eval()
