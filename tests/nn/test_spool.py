"""A loader's rows in a temporary file."""

import copy
import gc
import os
import resource
import signal
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.chunks import in_chunks
from torchfb import LinearHead, LinearSVM
from torchfb.nn import _spool

RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(1000, 8, generator=RANDOM)
Y = (X[:, :3] + torch.randn(1000, 3, generator=RANDOM)).argmax(1)
BATCHES = list(zip(X.split(100), Y.split(100), strict=True))
MODELS = [lambda: LinearHead(8, 3, l2=1.0), lambda: LinearSVM(8, 3)]

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it lists open files as on Linux")


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(_spool, "capacity_of", lambda _: 8 * 5000)


def open_in(folder):
    gc.collect()
    found = []
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            found += [link] * os.readlink(link).startswith(str(folder))
    return found


@contextmanager
def full_disk(size):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("build", MODELS)
def test_the_file_gives_the_same_fit_and_the_backbone_runs_once(build, dtype, tmp_path, device):
    seen, model, plain = [], build().to(device), build()

    def backbone(x):
        seen.append((len(x), bool(open_in(tmp_path)) if len(seen) == 9 else None))
        return x.to(dtype)

    found = in_chunks(lambda: model.fit(BATCHES, transform=backbone, scratch=tmp_path))
    assert found.objective == pytest.approx(plain.fit(X.to(dtype), Y).objective, rel=2e-6)
    assert sum(rows for rows, _ in seen) == len(X)
    assert seen[-1][1]


def test_the_file_is_private_and_goes_with_the_rows(tmp_path):
    head = LinearHead(8, 3, l2=1.0)
    head.fit(BATCHES, scratch=tmp_path)
    assert not list(tmp_path.iterdir())
    assert {link.stat().st_mode & 0o777 for link in open_in(tmp_path)} == {0o600}
    head.reset()
    assert not open_in(tmp_path)


@pytest.mark.parametrize("build", MODELS)
def test_a_full_disk_leaves_the_model_as_it_was_and_no_file(build, tmp_path):
    model = build()
    model.fit(X[:100], Y[:100])
    before = model.weight.detach().clone()
    with full_disk(20_000), pytest.raises(OSError, match=f"written to {tmp_path}.*scratch"):
        model.fit(BATCHES, scratch=tmp_path)
    assert model.weight.equal(before)
    assert not open_in(tmp_path)


def test_updates_go_on_after_a_full_disk_and_copies_part_ways(tmp_path):
    head = LinearHead(8, 3, l2=1.0)
    head.fit(BATCHES[:4], scratch=tmp_path)
    twin = copy.deepcopy(head)
    with full_disk(15_000), pytest.raises(OSError, match="scratch"):
        head.update(X[400:], Y[400:])
    head.update(X[400:700], Y[400:700])
    twin.update(X[700:].double(), Y[700:])
    for model, rows in (head, [*range(700)]), (twin, [*range(400), *range(700, 1000)]):
        assert_close(model.solve().x, LinearHead(8, 3, l2=1.0).fit(X[rows], Y[rows]).x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("build", MODELS)
def test_a_missing_folder_is_refused_before_the_rows_are_read(build, tmp_path):
    with pytest.raises(ValueError, match="not a folder"):
        build().fit(iter(()), scratch=tmp_path / "missing")
