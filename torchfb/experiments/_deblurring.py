"""Image deblurring: the problem, and our protocol on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_count, check_range
from torchfb.experiments._composite import CompositeStudy
from torchfb.experiments._figures import Panel
from torchfb.experiments._spelling import check_choice
from torchfb.experiments._study import Runs
from torchfb.experiments._trace import CompositeProblem
from torchfb.prox import L1

_WIDTHS = {"gaussian": 1.6, "motion": 9.0}  # in pixels: each just wipes out the test card's narrowest bars
_LEAST_SIZE = 11  # SSIM's window


class Deblurring:
    """Restore an image from a blurred, noisy copy: minimise ``‖K Wᵀx − observed‖² + lam·‖x‖₁``.

    K is a periodic blur, and x holds the image's coefficients in an orthogonal Haar basis W, in float64.

    Args:
        image: Values in [0, 1] as (height, width) or (3, height, width), an 8-bit picture file, or the side
            of a test card. Each colour is blurred and restored alike.
        blur: "gaussian", or "motion" along a straight line.
        width: The Gaussian's standard deviation (1.6) or the line's length (9), in pixels.
        angle: The line's, in degrees anticlockwise from the horizontal.
        noise: The standard deviation of the Gaussian noise that is added after the blur.
        lam: The L1 strength.
        seed: For the noise.

    Attributes:
        truth: The sharp image.
        observed: Its blurred and noisy copy.
        x0: The coefficients of that copy, from which to start.
        penalty: The L1 penalty.
        lipschitz: The Lipschitz constant of the loss's gradient.
    """

    lipschitz = 2.0  # a blur averages, so ‖K‖ = 1

    def __init__(
        self,
        image: Tensor | str | Path | int = 128,
        blur: str = "gaussian",
        *,
        width: float | None = None,
        angle: float = 30.0,
        noise: float = 1e-3,
        lam: float = 5e-5,
        seed: int = 0,
    ) -> None:
        check_choice("a blur", blur, _WIDTHS)
        width = check_range("width", _WIDTHS[blur] if width is None else width)
        radians = math.radians(check_range("angle", angle, -360, 360, "[]"))
        self.truth, self.penalty = _read_image(image), L1(lam)
        rows, columns = self.truth.shape[-2:]
        down = torch.fft.fftfreq(rows, dtype=torch.float64, device=self.truth.device)[:, None]
        across = torch.fft.rfftfreq(columns, dtype=torch.float64, device=self.truth.device)
        if blur == "gaussian":
            self._response = torch.exp(-2 * (math.pi * width) ** 2 * (down**2 + across**2))
        else:
            self._response = torch.sinc(width * (across * math.cos(radians) - down * math.sin(radians)))
        self._left, self._right = (_haar(size).to(self.truth) for size in (rows, columns))
        draws = torch.from_numpy(np.random.default_rng(seed).normal(size=self.truth.shape)).to(self.truth)
        self.observed = self.blur(self.truth) + check_range("noise", noise, ends="[)") * draws
        self.x0 = self._left @ self.observed @ self._right.T

    def blur(self, image: Tensor) -> Tensor:
        """K applied to ``image``."""
        return torch.fft.irfft2(torch.fft.rfft2(image) * self._response, image.shape[-2:])

    def loss(self, x: Tensor) -> Tensor:
        """The smooth term at the coefficients ``x``."""
        return (self.blur(self._left.T @ x @ self._right) - self.observed).square().sum()

    def image(self, x: Tensor) -> Tensor:
        """The image with the coefficients ``x``, clipped to [0, 1]."""
        return (self._left.T @ x @ self._right).clamp(0, 1)

    def psnr(self, x: Tensor) -> float:
        """The peak signal-to-noise ratio of that image, in dB."""
        from torchmetrics.functional.image import peak_signal_noise_ratio

        return float(peak_signal_noise_ratio(self.image(x), self.truth, data_range=1.0))

    def ssim(self, x: Tensor) -> float:
        """The structural similarity of that image to the truth."""
        from torchmetrics.functional.image import structural_similarity_index_measure

        image, truth = (each.reshape(1, -1, *each.shape[-2:]).float() for each in (self.image(x), self.truth))
        return float(structural_similarity_index_measure(image, truth, data_range=1.0))  # type: ignore[arg-type]


@dataclass(kw_only=True)
class DeblurringStudy(CompositeStudy):
    """Methods on a :class:`Deblurring`, whose arguments these are. A seed draws the noise."""

    image: str | int = 128
    blur: str = "gaussian"
    width: float | None = None
    angle: float = 30.0
    noise: float = 1e-3
    lam: float = 5e-5

    metric_names = ("psnr", "ssim")
    reference = "accelerated"  # on so many variables, auto's model costs far more than the loss

    def __post_init__(self) -> None:
        self._deblurring(0)  # it checks the arguments
        self.label = self.label or self.blur
        super().__post_init__()

    def problem(self, seed: int) -> CompositeProblem:
        it = self._deblurring(seed)
        return CompositeProblem(it.loss, it.x0, it.penalty, it.lipschitz, {"psnr": it.psnr, "ssim": it.ssim})

    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        it = self._deblurring(0)
        points = {f"{self.label}, observed": it.x0} | {label: its[0].solution for label, its in runs.items()}
        images = [
            Panel(f"{label}\n{it.psnr(x):.1f} dB", image=_picture(it.image(x))) for label, x in points.items()
        ]
        return super().panels(runs) | {"images": [Panel("original", image=_picture(it.truth)), *images]}

    def _deblurring(self, seed: int) -> Deblurring:
        return Deblurring(
            self.image,
            self.blur,
            width=self.width,
            angle=self.angle,
            noise=self.noise,
            lam=self.lam,
            seed=seed,
        )


def _read_image(image: Tensor | str | Path | int) -> Tensor:
    if isinstance(image, int):
        return _test_card(check_count("The test card's side", image, least=_LEAST_SIZE))
    if isinstance(image, str | Path):
        from PIL import Image

        if not Path(image).is_file():
            raise FileNotFoundError(f"There is no file {image}; give its path from the current folder.")
        with Image.open(image) as picture:
            colours = torch.tensor(np.array(picture.convert("RGB"))).movedim(-1, 0)
            is_grey = bool((colours == colours[0]).all())
            image = (torch.tensor(np.array(picture.convert("F"))) if is_grey else colours) / 255
    pixels = as_real_tensor("image", image).detach().double().contiguous()
    has_shape = pixels.ndim >= 2 and pixels.shape[:-2] in ((), (3,)) and min(pixels.shape[-2:]) >= _LEAST_SIZE
    if not (has_shape and ((pixels >= 0) & (pixels <= 1)).all()):
        raise ValueError(
            f"image has shape {tuple(pixels.shape)}; give (height, width) or (3, height, width), with "
            f"sides of at least {_LEAST_SIZE} and values in [0, 1]."
        )
    return pixels


def _picture(image: Tensor) -> np.ndarray:
    """With any colours last, as matplotlib takes them."""
    return (image.movedim(0, -1) if image.ndim == 3 else image).numpy()


def _test_card(size: int) -> Tensor:
    """A ring, a diamond, and bars that get narrower."""
    y, x = torch.meshgrid([torch.linspace(0, 1, size, dtype=torch.float64)] * 2, indexing="ij")
    image, radius = torch.full_like(x, 0.1), torch.hypot(x - 0.3, y - 0.3)
    image[radius < 0.2] = 0.9
    image[radius < 0.1] = 0.4
    image[(x - 0.75).abs() + (y - 0.3).abs() < 0.17] = 0.65
    image[((y - 0.75).abs() < 0.14) & ((x - 0.5).abs() < 0.42) & (torch.sin(22 * x + 24 * x**2) > 0)] = 1.0
    return image


def _haar(size: int) -> Tensor:
    """The Haar transform as an orthogonal matrix, with a level for each time that ``size`` can be halved."""
    if size % 2:
        return torch.eye(size, dtype=torch.float64)
    pairs = torch.eye(size // 2, dtype=torch.float64)
    sums, differences = (pairs.kron(pairs.new_tensor([[1.0, sign]])) / math.sqrt(2) for sign in (1, -1))
    return torch.cat([_haar(size // 2) @ sums, differences])
