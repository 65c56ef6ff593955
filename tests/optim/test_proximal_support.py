"""A sparsity under Proximal: its public support, and what must not break it."""

import copy
import sys
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.optim.networks import loss_of, network, same, train, wrapped
from torchfb import Proximal, prox, pruning
from torchfb.result import TorchfbWarning


def zeros(model):
    return pruning.summary(model).loc["total", "sparsity"]


def test_the_support_is_public_and_averaged_weights_are_projected_onto_it():
    model = network()
    optimizer, average = wrapped(model, prox.NM()), optim.swa_utils.AveragedModel(model)
    assert all(kept.all() for kept in optimizer.support().values())
    for step in range(1, 21):
        train(model, optimizer, 1)
        average.update_parameters(model)
        assert optimizer.target_reached == (step >= 16)
    same(list(optimizer.support().values()), [model[0].weight != 0, model[2].weight != 0])
    model.load_state_dict(average.module.state_dict())
    assert zeros(model) < 0.1
    optimizer.project()
    assert pruning.summary(model)["2:4"].all()
    same(model[0].weight, average.module[0].weight * optimizer.support()[model[0].weight])


@pytest.mark.parametrize("taken", [10, 15, 17], ids=["tightening", "fixing", "fixed"])
def test_an_interrupt_at_any_line_leaves_a_sparse_model_that_goes_on(taken):
    first = network()
    start = first, wrapped(first, prox.Sparsity(0.75), base=optim.SGD)
    train(*start, taken)

    def interrupt_at(line):
        (model, optimizer), lines = copy.deepcopy(start), iter(range(line, -1, -1))

        def trace(frame, event, _):
            if frame.f_code.co_filename.endswith("_gradual.py"):
                if event == "line" and not next(lines):
                    raise KeyboardInterrupt
                return trace

        loss_of(model).backward()
        before = sys.gettrace()
        sys.settrace(trace)
        try:
            optimizer.step()
        except KeyboardInterrupt:
            return model, optimizer
        finally:
            sys.settrace(before)

    def dense(model, optimizer):
        fixed = optimizer.target_reached
        return model[0].weight + (0 if fixed else optimizer.state_dict()["state"][0]["pruned"])

    line = 0
    while run := interrupt_at(line):
        line += 1
        assert zeros(run[0]) >= 0.74
        compared = run[0][0].weight != 0 if run[1].target_reached else slice(None)
        assert (dense(*run) - dense(*start))[compared].abs().max() < 0.02
        train(*run, 20 - taken)
        assert zeros(run[0]) == 0.75
    assert line > 20


@pytest.mark.parametrize("base", [optim.AdamW, optim.SGD, optim.Adagrad])
@pytest.mark.parametrize(("stop", "flatten"), [(6, False), (6, True), (17, True)])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_run_resumes_exactly_from_torch_distributed_checkpoint(base, stop, flatten, tmp_path):
    def start():
        model = nn.Linear(8, 4, bias=False)
        model.load_state_dict({"weight": network()[0].weight[:4]})
        return model, Proximal(base(pruning.groups(model, "2:4"), lr=0.05), steps=20)

    options, first, second = StateDictOptions(flatten_optimizer_state_dict=flatten), start(), start()
    train(*first, stop)
    first[1].zero_grad()
    dcp.save(dict(zip("mo", get_state_dict(*first, options=options), strict=True)), checkpoint_id=tmp_path)
    keys = dcp.FileSystemReader(tmp_path).read_metadata().state_dict_metadata
    assert not [key for key in keys if "penalty" in key or "names" in key]  # older checkpoints have none
    dcp.load(
        saved := dict(zip("mo", get_state_dict(*second, options=options), strict=True)),
        checkpoint_id=tmp_path,
    )
    set_state_dict(*second, model_state_dict=saved["m"], optim_state_dict=saved["o"], options=options)
    whole = train(*start())
    same(train(*second, 20 - stop), whole)
    same(train(*first, 20 - stop), whole)


def test_a_second_wrapper_brings_its_own_penalty():
    model = network()
    groups = [{"params": [model[0].weight]}, {"params": [model[2].weight], "penalty": prox.NM()}]
    base = optim.AdamW([*groups, {"params": [model[0].bias], "penalty": None}])
    for share in 0.5, 0.75:
        train(model, Proximal(base, prox.Sparsity(share), steps=20))
        assert pruning.summary(model)["sparsity"].tolist()[:2] == [share, 0.5]
        assert model[0].bias.all()


def test_the_base_alone_loads_the_state_and_can_be_wrapped_again():
    model = network()
    train(model, optimizer := Proximal(optim.AdamW(model.parameters()), prox.L1(0.01)), 2)
    (base := optim.AdamW(model.parameters())).load_state_dict(optimizer.state_dict())
    train(model, Proximal(base, prox.NonNegative()), 1)
    assert model[0].weight.min() == 0


def test_an_emptied_layer_is_named():
    model = network()
    with torch.no_grad():
        model[2].weight.mul_(1e-3)
    with pytest.warns(TorchfbWarning, match=r"no weights in 2\.weight,"):
        train(model, Proximal(optim.SGD(pruning.groups(model, 0.5), lr=0), steps=1), 1)


def test_a_base_without_a_learning_rate_takes_constraints_only():
    adafactor, model = pytest.importorskip("transformers.optimization").Adafactor, network()
    train(model, Proximal(adafactor(model.parameters()), prox.Box(-0.1, 0.1)), 2)
    assert model[0].weight.max() == 0.1
    with pytest.raises(ValueError, match="needs a learning rate"):
        Proximal(adafactor(model.parameters()), prox.L1(0.1))


def test_a_prepared_base_counts_only_the_steps_that_it_takes():
    accelerator = partial(pytest.importorskip("accelerate").Accelerator, cpu=True)(
        gradient_accumulation_steps=4
    )
    model, base = accelerator.prepare(model := network(), optim.AdamW(pruning.groups(model, 0.5)))
    optimizer = Proximal(base, steps=10)
    for _ in range(8):
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model))
            optimizer.step()
            optimizer.zero_grad()
    accelerator.state._reset_state(True)
    accelerator.gradient_state._reset_state()
    assert optimizer.param_groups[0]["pruning_step"] == 2
