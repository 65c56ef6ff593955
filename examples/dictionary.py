"""Learn a dictionary of strokes for small handwritten digits, by gradients through their sparse codes.

Run it with ``python examples/dictionary.py``. It writes dictionary.png.
"""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch.nn.functional import normalize

import torchfb
from torchfb import prox


def main(steps=200, out="dictionary.png"):
    torch.manual_seed(0)
    images = torch.tensor(load_digits().data / 16, dtype=torch.float32).T  # (pixels, images)
    train, test = images[:, :1400], images[:, 1400:]
    logits = torch.randn(64, 24, requires_grad=True)

    def atoms():
        return normalize(logits.exp(), dim=0)

    def error(batch):
        codes = torchfb.lstsq(atoms(), batch, prox.L1(0.3) + prox.NonNegative()).x
        return (atoms() @ codes - batch).square().sum(0).mean()

    before, optimizer = error(test).item(), torch.optim.Adam([logits], lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        error(train[:, torch.randint(1400, (128,))]).backward()
        optimizer.step()
    after = error(test).item()

    figure = Figure(figsize=(8, 3.1), layout="constrained")
    for axes, atom in zip(figure.subplots(3, 8).flat, atoms().detach().T, strict=True):
        axes.imshow(atom.view(8, 8).numpy(), cmap="gray_r")
        axes.set(xticks=[], yticks=[])
    figure.savefig(out)
    print(f"The squared error of a test image fell from {before:.2f} to {after:.2f}; see {out}")
    return before, after


if __name__ == "__main__":
    main()
