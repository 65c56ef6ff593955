"""Find the shares of four materials in each pixel of a simulated spectral image.

Run it with ``python examples/unmixing.py``. It writes unmixing.png.
"""

import torch
from matplotlib.figure import Figure
from torch.nn.functional import interpolate

import torchfb
from torchfb import prox


def main(size=200, out="unmixing.png"):
    torch.manual_seed(0)
    bands = torch.linspace(0, 1, 100)[:, None]
    spectra = 0.2 + torch.exp(-(((bands - torch.linspace(0.2, 0.8, 4)) / 0.25) ** 2))  # (bands, materials)
    truth = interpolate(4 * torch.randn(1, 4, 6, 6), size, mode="bicubic")[0].softmax(0)
    image = spectra @ truth.flatten(1) + 0.05 * torch.randn(100, size * size)  # (bands, pixels)

    shares = torchfb.lstsq(spectra, image, prox.Simplex()).x.view_as(truth)

    figure = Figure(figsize=(9, 4.8), layout="constrained")
    for row, name, maps in zip(figure.subplots(2, 4), ["True", "Estimated"], [truth, shares], strict=True):
        for material, axes in enumerate(row):
            axes.imshow(maps[material].numpy(), vmin=0, vmax=1)
            axes.set_title(f"{name} share of {'ABCD'[material]}")
            axes.set_axis_off()
    figure.savefig(out)
    free = torch.linalg.lstsq(spectra, image).solution.view_as(truth)
    errors = [float((found - truth).abs().mean()) for found in (shares, free)]
    print(f"Mean error of a share: {errors[0]:.4f}, and {errors[1]:.4f} with no constraint; see {out}")
    return errors


if __name__ == "__main__":
    main()
