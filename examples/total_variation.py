"""Denoise an image by isotropic total variation, with its pixels kept in [0, 1].

Run it with ``python examples/total_variation.py``. It writes total_variation.png.
"""

import torch
from matplotlib.figure import Figure

import torchfb
from torchfb import prox
from torchfb.experiments import Deblurring


def slopes(image):
    """A row for each pixel, with its differences to the pixels below and to the right."""
    down, right = image.diff(dim=0, append=image[-1:]), image.diff(dim=1, append=image[:, -1:])
    return torch.stack([down.flatten(), right.flatten()], dim=1)


def main(size=128, out="total_variation.png"):
    torch.manual_seed(0)
    truth = Deblurring(size).truth.float()  # a test card
    noisy = truth + 0.2 * torch.randn_like(truth)

    # The sum of the slopes' lengths is a group norm of a function of the image.
    penalty = prox.GroupL2(0.18).of(slopes) + prox.Box(0, 1)
    result = torchfb.minimize(lambda image: (image - noisy).square().sum() / 2, noisy, penalty, tol=1e-4)

    before, after = (float(-10 * (image - truth).square().mean().log10()) for image in (noisy, result.x))
    images = {"Original": truth, f"Noisy, {before:.1f} dB": noisy, f"Restored, {after:.1f} dB": result.x}
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(out)
    print(f"PSNR rose from {before:.1f} dB to {after:.1f} dB in {result.evaluations} calls; see {out}")
    return before, after, result


if __name__ == "__main__":
    main()
