import hashlib
import subprocess
import sys
from pathlib import Path

import pytest
import requests
import torch

from tests.optional import optional
from torchfb.data import DataUnavailableError, load_dataset
from torchfb.data._download import RemoteFile

pooch = optional("pooch")

CONTENT = b"1,2,3\n"
REMOTE = RemoteFile("sub/rows.csv", "http://127.0.0.1/rows.csv", hashlib.sha256(CONTENT).hexdigest())


@pytest.mark.parametrize(
    ("name", "columns", "counts"),
    [
        ("iris", 4, [50, 50, 50]),
        ("wine", 13, [59, 71, 48]),
        ("breast_cancer", 30, [212, 357]),
        ("heart", 13, [164, 139]),
        ("cervical", 19, [51, 21]),
        ("mnist", 784, [5923, 6742, 5958, 6131, 5842, 5421, 5918, 6265, 5851, 5949]),
        ("mnist_test", 784, [980, 1135, 1032, 1010, 982, 892, 958, 1028, 974, 1009]),
    ],
)
def test_published_sizes(need_data, name, columns, counts):
    data = need_data(name)
    assert data.x.shape == (sum(counts), columns)
    assert data.x.dtype == (torch.uint8 if "mnist" in name else torch.float64)
    assert data.y.dtype == torch.int64
    assert data.y.bincount().tolist() == counts
    assert (len(data.columns), len(data.labels)) == (columns, len(counts))


def test_heart_keeps_its_gaps(need_data):
    gaps = need_data("heart").x.isnan().nonzero() + 1
    assert gaps.tolist() == [[88, 13], [167, 12], [193, 12], [267, 13], [288, 12], [303, 12]]


def test_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="iris, wine"):
        load_dataset("irs")


def test_import_is_light():
    heavy = "{'pandas', 'pyarrow', 'openpyxl', 'sklearn', 'pooch', 'torchvision'}"
    code = f"import sys, torchfb.data; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A stand-in for the network: each request takes the next of the replies in this list."""
    replies = []

    def download(url, output, _):
        if not replies:
            raise requests.ConnectionError("offline")
        Path(output).write_bytes(replies.pop(0))

    monkeypatch.delenv("TORCHFB_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(pooch, "HTTPDownloader", lambda timeout: download)
    return replies


def put(folder, content=CONTENT):
    (folder / "sub").mkdir(parents=True)
    (folder / REMOTE.name).write_bytes(content)
    return folder / REMOTE.name


def test_downloads_once_and_mends_the_cache(server, tmp_path):
    cached = put(tmp_path / "cache", b"1,")
    server.append(CONTENT)
    assert REMOTE.fetch(None) == REMOTE.fetch(tmp_path / "absent") == cached
    assert cached.read_bytes() == CONTENT


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.append(b"<html>log in</html>")
    with pytest.raises(DataUnavailableError, match="SHA-256 is wrong"):
        REMOTE.fetch(None)
    assert not list((tmp_path / "cache" / "sub").iterdir())


def test_offline_names_file_url_and_place(server, tmp_path):
    with pytest.raises(DataUnavailableError, match=r"https://\S+/sobar-72.csv.*TORCHFB_DATA") as caught:
        load_dataset("cervical")
    assert str(tmp_path / "cache" / "sobar-72.csv") in str(caught.value)


def test_search_order(server, tmp_path, monkeypatch):
    first, second = put(tmp_path / "root"), put(tmp_path / "shared")
    monkeypatch.setenv("TORCHFB_DATA", str(tmp_path / "shared"))
    assert REMOTE.fetch(tmp_path / "root") == first
    assert REMOTE.fetch(tmp_path / "absent") == second


def test_a_damaged_local_file_is_named_and_left_alone(server, tmp_path):
    path = put(tmp_path / "root", b"1,")
    with pytest.raises(DataUnavailableError, match=r"rows\.csv is damaged"):
        REMOTE.fetch(tmp_path / "root")
    assert path.read_bytes() == b"1,"
