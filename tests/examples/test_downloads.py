"""The examples' downloads, of made-up files from a server on this machine."""

import hashlib
import re
import sys

import pooch
import pytest
from shared import downloads

# Asked for by name, so that without it these tests fail and do not reach the real host.
pytestmark = pytest.mark.usefixtures("offline")
FILES = {"us.txt": b"1 2 3\n"}


def test_a_file_is_downloaded_once(publish, tmp_path):
    served = publish("economy", FILES)
    path = downloads.fetch("economy")
    assert path == tmp_path / "cache" / "economy" / "us.txt" and path.read_bytes() == b"1 2 3\n"
    (served / "us.txt").unlink()
    assert downloads.fetch("economy") == path


def test_the_default_cache_is_the_systems(publish, tmp_path, monkeypatch):
    publish("economy", FILES)
    monkeypatch.delenv("TORCHSR_DATA")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / name)
    assert downloads.fetch("economy") == tmp_path / "torchsr" / "economy" / "us.txt"


def test_with_no_network_the_message_says_what_to_do(tmp_path, monkeypatch):
    checksums = dict.fromkeys("ab", hashlib.sha256(b"1").hexdigest())
    monkeypatch.setitem(downloads.SETS, "pair", ("owner/commit", checksums))
    folder = tmp_path / "cache" / "pair"
    for missing in ("ab", "b"):
        with pytest.raises(SystemExit, match="the connection failed") as caught:
            downloads.fetch("pair")
        steps = re.findall(r"download (http\S+)\s+and save it as (.+)", str(caught.value))
        assert steps == [(f"{downloads.HOST}/owner/commit/{f}", str(folder / f)) for f in missing]
        (folder / missing[0]).write_bytes(b"1")
    assert downloads.fetch("pair") == folder


@pytest.mark.parametrize(("text", "reason"), [(None, "status 404"), ("<html>", "wrong checksum")])
def test_a_failed_download_is_named_and_not_kept(publish, tmp_path, text, reason):
    served = publish("economy", FILES) / "us.txt"
    served.unlink() if text is None else served.write_text(text)
    with pytest.raises(SystemExit, match=reason):
        downloads.fetch("economy")
    assert not list((tmp_path / "cache" / "economy").iterdir())


def test_a_changed_file_is_neither_used_nor_replaced(publish):
    publish("economy", FILES)
    (path := downloads.fetch("economy")).write_text("mine")
    with pytest.raises(SystemExit, match="differs from the published file"):
        downloads.fetch("economy")
    assert path.read_text() == "mine"


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(SystemExit, match="Set TORCHSR_DATA"):
        downloads.fetch("economy")


def test_a_missing_pooch_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(SystemExit, match="pip install pooch"):
        downloads.fetch("economy")
