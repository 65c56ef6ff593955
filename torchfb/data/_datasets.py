"""The built-in data sets."""

from __future__ import annotations

import gzip
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfb.data._download import RemoteFile

_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_HEART = RemoteFile(
    "processed.cleveland.data",
    f"{_UCI}/heart-disease/processed.cleveland.data",
    "a74b7efa387bc9d108d7d0115d831fe9b414b29ae7124f331b622b4efa0427c8",
)
_HEART_COLUMNS = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal"
_CERVICAL = RemoteFile(
    "sobar-72.csv",
    f"{_UCI}/00537/sobar-72.csv",
    "4534cf0556cf72f5c31579f345758a9248c65fa4658930e3689be2076eb8f1d7",
)
_MNIST = "https://ossci-datasets.s3.amazonaws.com/mnist"
_MNIST_HASHES = {
    "train-images-idx3-ubyte.gz": "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
    "train-labels-idx1-ubyte.gz": "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
    "t10k-images-idx3-ubyte.gz": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "t10k-labels-idx1-ubyte.gz": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
}


@dataclass(frozen=True, eq=False)
class Dataset:
    """A built-in data set, unprocessed, on the CPU.

    Attributes:
        x: The inputs, (rows, columns): float64 with NaN for missing values, or uint8 for pixels.
        y: Each row's class, as an int64 index into ``labels``.
        columns: The names of the columns of ``x``.
        labels: The names of the classes.
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    columns: tuple[str, ...] = field(repr=False)
    labels: tuple[str, ...]


def load_dataset(name: str, root: str | Path | None = None) -> Dataset:
    """Load a built-in data set, downloading it on first use.

    Args:
        name: "iris", "wine", "breast_cancer", "heart", "cervical", "mnist" or "mnist_test".
        root: A folder to search before the one named by TORCHFB_DATA and the user's cache. It is only read.

    Raises:
        DataUnavailableError: A file is damaged, or is absent and cannot be downloaded.
    """
    if name not in _LOADERS:
        raise ValueError(f"There is no data set {name!r}; choose from {', '.join(_LOADERS)}.")
    return _LOADERS[name](root)


def _bundled(name: str, root: str | Path | None) -> Dataset:
    from sklearn import datasets

    found = getattr(datasets, f"load_{name}")()
    columns, labels = tuple(map(str, found.feature_names)), tuple(map(str, found.target_names))
    return Dataset(torch.from_numpy(found.data), torch.from_numpy(found.target).long(), columns, labels)


def _heart(root: str | Path | None) -> Dataset:
    rows = torch.from_numpy(np.genfromtxt(_HEART.fetch(root), delimiter=",", missing_values="?"))
    x, y = rows[:, :-1].contiguous(), (rows[:, -1] > 0).long()
    return Dataset(x, y, tuple(_HEART_COLUMNS.split()), ("no disease", "disease"))


def _cervical(root: str | Path | None) -> Dataset:
    header, *lines = _CERVICAL.fetch(root).read_text("utf-8").splitlines()
    rows = torch.from_numpy(np.loadtxt(lines, delimiter=","))
    x, y = rows[:, :-1].contiguous(), rows[:, -1].long()
    return Dataset(x, y, tuple(header.split(",")[:-1]), ("no cancer", "cancer"))


def _mnist(part: str, root: str | Path | None) -> Dataset:
    from torchvision.datasets.mnist import read_image_file, read_label_file

    def read(name: str, reader: Callable[[str], Tensor]) -> Tensor:
        packed = RemoteFile(f"MNIST/raw/{name}", f"{_MNIST}/{name}", _MNIST_HASHES[name]).fetch(root)
        with tempfile.TemporaryDirectory() as folder:  # torchvision reads only unpacked files
            unpacked = Path(folder, packed.stem)
            unpacked.write_bytes(gzip.decompress(packed.read_bytes()))
            return reader(str(unpacked))

    x = read(f"{part}-images-idx3-ubyte.gz", read_image_file).flatten(1)
    y = read(f"{part}-labels-idx1-ubyte.gz", read_label_file)
    return Dataset(x, y, tuple(f"pixel_{index}" for index in range(x.shape[1])), tuple("0123456789"))


_LOADERS: dict[str, Callable[[str | Path | None], Dataset]] = {
    "iris": partial(_bundled, "iris"),
    "wine": partial(_bundled, "wine"),
    "breast_cancer": partial(_bundled, "breast_cancer"),
    "heart": _heart,
    "cervical": _cervical,
    "mnist": partial(_mnist, "train"),
    "mnist_test": partial(_mnist, "t10k"),
}
