import hashlib
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_surelet import InputError
from napari_surelet.metadata import fingerprints as stamps
from napari_surelet.metadata.fingerprints import digest, stamps_of


@given(st.binary(max_size=40))
def test_the_digest_of_a_file_is_the_start_of_its_sha_256(tmp_path_factory, content):
    (path := tmp_path_factory.mktemp("digest") / "a").write_bytes(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stamps, "BLOCK", 7)
        assert digest(stamps_of([path])) == "sha256:" + hashlib.sha256(content).hexdigest()[:16]


def test_a_file_that_is_hashed_in_part_is_also_known_by_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr(stamps, "BLOCK", 2)
    monkeypatch.setattr(stamps, "HASHED_BYTES", 4)
    found = set()
    for content, time in ((b"abcdefgh", 1), (b"abcdEfgh", 1), (b"abCdefgh", 2)):
        (tmp_path / "a").write_bytes(content)
        os.utime(tmp_path / "a", (time, time))
        found.add(digest(stamps_of([tmp_path])))
    assert len(found) == 3


def test_a_change_of_permissions_is_no_change(tmp_path):
    (path := tmp_path / "a").write_bytes(b"one")
    (stamp,) = stamps_of([path])
    path.chmod(0o600)
    stamp.check()
    path.write_bytes(b"other")
    with pytest.raises(InputError, match="moved or changed"):
        stamp.check()
