"""The simulated device catches the slips that it is there for."""

import pytest
import torch
from torch import nn


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.tensor(0.0).add_(x.sum()),
        lambda x: x.numpy(),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.long() @ x.long(),
        lambda x: x.median(0),
        lambda x: x.long().bincount(x),
        lambda x: torch.linalg.eigh(x[:1].expand(20_000, 1, 1)),
    ],
)
def test_what_cuda_refuses_is_refused(simulator, slip):
    with pytest.raises(
        (RuntimeError, TypeError), match=r"two devices|NumPy|generator|integers|same device|CUDA|cuSOLVER"
    ):
        slip(torch.ones(3, device=simulator.device))


def test_what_cuda_allows_gives_the_values_of_the_cpu(simulator):
    def work(device):
        x = torch.tensor([3.0, 1.0, 2.0], device=device) * torch.tensor(2.0)
        x[torch.tensor([0])] = 7.0
        x[1:].mul_(x.new_tensor([1.0, 2.0]))
        return x[[2, 0, 1]] + torch.arange(3, device=device) + torch.as_tensor([1, 1, 1], device=device)

    assert work(simulator.device).device == simulator.device
    assert work(simulator.device).tolist() == work("cpu").tolist() == [9.0, 9.0, 5.0]


def test_a_network_has_the_gradients_of_the_cpu(simulator):
    model, x = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Tanh()), torch.randn(4, 1, 5, 5)
    expected = torch.autograd.grad(model(x).sum(), model[0].weight)[0]
    model.to(simulator.device)(x.to(simulator.device)).sum().backward()
    torch.testing.assert_close(model[0].weight.grad.cpu(), expected)


def test_it_has_a_random_stream_of_its_own(simulator):
    before = torch.get_rng_state()
    first = torch.randn(3, device=simulator.device).tolist()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(0)
    assert torch.randn(3, device=simulator.device).tolist() == first != torch.randn(3).tolist()


def test_reads_uploads_and_launches_are_counted(simulator):
    x = torch.ones(4, device=simulator.device)
    with simulator.count() as counts:
        (x + 1).view(2, 2).exp()
    assert (counts.reads, counts.uploads, counts.launches) == (0, 0, 2)
    with simulator.count() as counts:
        float(x[0]), x.tolist(), x[x > 0], bool(x.any()), torch.ones(2).to(x.device), x.new_tensor([1.0])
    assert (counts.reads, counts.uploads) == (4, 2)


def test_tf32_rounds_the_factors_of_float32_matrices(simulator):
    x = torch.full((2, 2), 1 + 2**-12, device=simulator.device)
    identity = torch.eye(2, device=simulator.device)
    with simulator.tf32():
        assert (x @ identity)[0, 0] == 1
        assert (x.double() @ identity.double())[0, 0] == 1 + 2**-12
    assert (x @ identity)[0, 0] == 1 + 2**-12


def test_float64_can_be_taken_away(simulator):
    x = torch.ones(2, device=simulator.device)
    with simulator.no_float64():
        for slip in (x.double, lambda: x.sum(dtype=torch.float64), lambda: x.to("cpu", torch.float64)):
            with pytest.raises(TypeError, match="no float64"):
                slip()
        assert x.cpu().double().tolist() == [1, 1]
