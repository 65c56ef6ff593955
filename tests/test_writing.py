"""A file's content is never open to more readers than the finished file is."""

import os
import stat

import pytest

from torchfb.storage._internal import write_atomically

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it tests POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(params=[0o022, 0o002, 0o077], ids=oct)
def umask(request):
    before = os.umask(request.param)
    yield request.param
    os.umask(before)


@pytest.mark.parametrize("earlier", [None, 0o600, 0o664])
def test_the_draft_is_private_and_the_file_has_its_usual_mode(tmp_path, monkeypatch, umask, earlier):
    path, drafts = tmp_path / "model", []
    if earlier:
        path.touch()
        path.chmod(earlier)
    monkeypatch.setattr(os, "fsync", lambda file: drafts.append(os.fstat(file)))  # where a kill would find it
    write_atomically(path, b"secret")
    assert [(draft.st_size, stat.S_IMODE(draft.st_mode)) for draft in drafts] == [(6, 0o600)]
    assert (mode(path), os.listdir(tmp_path)) == (earlier or 0o666 & ~umask, ["model"])


@pytest.fixture
def shared(tmp_path):
    """A file that one group may read, which is not the group that new files get."""
    path = tmp_path / "model"
    path.touch()
    path.chmod(0o640)
    others = set(os.getgroups() if os.geteuid() else [1, 2]) - {path.stat().st_gid}
    if not others:
        pytest.skip("this user has only one group")
    os.chown(path, -1, min(others))
    return path


def test_a_replaced_file_keeps_its_group(shared):
    group = shared.stat().st_gid
    write_atomically(shared, b"secret")
    assert (shared.stat().st_gid, mode(shared)) == (group, 0o640)


def test_another_group_does_not_inherit_its_rights(shared, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    write_atomically(shared, b"secret")
    assert (shared.read_bytes(), mode(shared)) == (b"secret", 0o600)
