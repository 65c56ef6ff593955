"""Train a small CNN on MNIST until half its channels are zero, and cut them out of the network.

The loop is the usual one for AdamW. Only the parameter groups and the wrapper around the optimizer are new.
"""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchfb import Proximal, pruning
from torchfb.data import load_dataset


def network(first, second):
    def block(inputs, outputs, stride):
        convolution = nn.Conv2d(inputs, outputs, 5, stride, padding=2, bias=False)
        return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2))

    output = nn.Linear(second * 3 * 3, 10)
    return nn.Sequential(block(1, first, stride=2), block(first, second, stride=1), nn.Flatten(), output)


def images(name, rows):
    data = load_dataset(name)
    return data.x[:rows].view(-1, 1, 28, 28) / 255, data.y[:rows]


def main(rows=20_000, test_rows=10_000, epochs=1, channels=(16, 32), share=0.5, batch_size=64):
    torch.manual_seed(0)
    x, y = images("mnist", rows)
    loader, model = DataLoader(TensorDataset(x, y), batch_size, shuffle=True), network(*channels)

    steps = epochs * len(loader)
    groups = pruning.groups(model, share, unit="channels", example=x[:8])
    optimizer = Proximal(torch.optim.AdamW(groups, lr=1e-2), steps=steps)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(epochs):
        for inputs, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
            scheduler.step()

    print(pruning.summary(model))
    small = pruning.shrink(model.eval(), example=x[:8])
    x, y = images("mnist_test", test_rows)
    for name, net in ("trained", model), ("shrunk", small):
        with torch.no_grad():
            accuracy = (net(x).argmax(1) == y).float().mean()
        print(
            f"{name}: {sum(p.numel() for p in net.parameters()):,} parameters, test accuracy {accuracy:.4f}"
        )
    return model, small


if __name__ == "__main__":
    main()
