"""How often the main jobs make the host wait for the device. docs/contributing.md gives these counts."""

import pytest
import torch
from sklearn.datasets import load_iris

import torchfb


def classes(device):
    x = torch.randn(256, 128)
    return x.to(device), (x[:, 0] > 0).long().to(device)


def test_an_update(simulator):
    head, (x, y) = torchfb.ELMHead(128, 50, 2, seed=0).to(simulator.device), classes(simulator.device)
    head.update(x, y)
    with simulator.count() as counts:
        head.update(x, y)
    assert 0 < counts.reads <= 6


def test_a_cross_validated_and_calibrated_fit(simulator):
    x, y = map(torch.tensor, load_iris(return_X_y=True))
    x, y = ((x - x.mean(0)) / x.std(0)).float().to(simulator.device), y.to(simulator.device)
    head = torchfb.ELMHead(4, 50, 3, seed=0).to(simulator.device)
    with simulator.count() as counts:
        head.fit(x, y)
    assert 0 < counts.reads <= 220


def test_an_iteration_of_mescom(simulator):
    svm, (x, y), reads = torchfb.LinearSVM(128).to(simulator.device), classes(simulator.device), []
    for iterations in (5, 15):
        with simulator.count() as counts:
            svm.fit(x, y, method="mescom", tol=0, max_iter=iterations)
        reads.append(counts.reads)
    assert 0 < (reads[1] - reads[0]) / 10 <= 8


def ten_classes(device):
    generator, y = torch.Generator().manual_seed(0), torch.arange(3000) % 10
    centres, within, mixing, noise = (
        torch.randn(shape, generator=generator) for shape in [(10, 40), (3000, 40), (40, 200), (3000, 200)]
    )
    return ((0.7 * centres[y] + within) @ mixing / 15 + 0.2 * noise).to(device), y.to(device)


@pytest.mark.parametrize(("kind", "most"), [(torchfb.LinearSVM, 150), (torchfb.LinearHead, 610)])
def test_a_default_fit_to_ten_classes(kind, most, simulator):
    model, (x, y) = kind(200, 10).to(simulator.device), ten_classes(simulator.device)
    with simulator.count() as counts:
        model.fit(x, y)
    assert 0 < counts.reads <= most, counts
