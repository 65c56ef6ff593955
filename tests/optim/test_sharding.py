"""The mini-batch method in two processes: DDP, FSDP2 and distributed checkpoints."""

from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tests.optim.common import close, identical
from tests.optim.test_mini_batches import BATCHES, loss_of, network
from tests.ranks import in_two_processes
from torchfb import ForwardBackward, prox
from torchfb.optim._shards import whole

WRAPPERS = {
    "ddp": DistributedDataParallel,
    "fsdp": lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,))),
}
PENALTIES = {"ddp": None, "fsdp": prox.L1(1e-3)}  # under which one process rotates nothing either


def built(kind, wrapped=True):
    model = WRAPPERS[kind](network()) if wrapped else network()
    return model, ForwardBackward(model.parameters(), PENALTIES[kind], steps=40, weight_decay=0.1)


def trained(model, optimizer, batches, rank=None, accumulates=False):
    for rows in batches:
        rows = rows if rank is None else rows[rank::2]
        if accumulates:
            optimizer.zero_grad()
            early, rows = rows.chunk(2)
            getattr(model, "set_requires_gradient_sync", bool)(False)
            with getattr(model, "no_sync", nullcontext)():
                loss_of(model, early).backward()
            getattr(model, "set_requires_gradient_sync", bool)(True)
        optimizer.step(partial(loss_of, model, rows))
    return torch.cat([whole(parameter.detach()).flatten() for parameter in model.parameters()])


def resumed(kind, rank, folder, options):
    trained(*(first := built(kind)), BATCHES[:15], rank)
    dcp.save(dict(zip("mo", get_state_dict(*first, options=options), strict=True)), checkpoint_id=folder)
    second = built(kind)
    dcp.load(
        state := dict(zip("mo", get_state_dict(*second, options=options), strict=True)), checkpoint_id=folder
    )
    set_state_dict(*second, model_state_dict=state["m"], optim_state_dict=state["o"], options=options)
    return trained(*second, BATCHES[15:40], rank)


def main(folder, rank):
    found = {}
    for kind in WRAPPERS:
        found[kind] = trained(*built(kind), BATCHES[:40], rank)
        found[kind, "accumulated"] = trained(*built(kind), BATCHES[:40], rank, accumulates=True)
        for full in {False, kind == "fsdp"}:
            options = StateDictOptions(full_state_dict=full)
            found[kind, full] = resumed(kind, rank, folder / f"{kind}{full}", options)
    model = WRAPPERS["fsdp"](network())
    trained(model, ForwardBackward(model.parameters()), BATCHES[:100], rank)
    return found | {"loss": loss_of(model).item()}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return in_two_processes(partial(main, folder), folder)


@pytest.mark.parametrize("kind", WRAPPERS)
@pytest.mark.parametrize("accumulates", [False, True])
def test_two_ranks_equal_one_process_on_all_rows(ranks, kind, accumulates):
    first, second = (rank[(kind, "accumulated") if accumulates else kind] for rank in ranks)
    identical(first, second)
    close(first, trained(*built(kind, wrapped=False), BATCHES[:40], accumulates=accumulates), 1e-5)


@pytest.mark.parametrize(("kind", "full"), [("ddp", False), ("fsdp", False), ("fsdp", True)])
def test_a_distributed_checkpoint_continues_identically(ranks, kind, full):
    identical(ranks[0][kind, full], ranks[0][kind])


def test_shards_train_with_no_penalty_and_no_steps(ranks):
    assert ranks[0]["loss"] < 0.6 * loss_of(network())
