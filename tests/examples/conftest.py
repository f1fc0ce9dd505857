"""Keeps the examples' downloads on this machine, and out of the user's cache."""

import functools
import hashlib
import socket
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from shared import downloads


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """Downloads go to a port on which nothing listens."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{closed.getsockname()[1]}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("TORCHSR_DATA", str(tmp_path / "cache"))


@pytest.fixture
def publish(offline, tmp_path, monkeypatch):
    """Serves made-up files as a data set's, with their checksums, and returns their folder."""
    root = tmp_path / "server"

    def publish(name, files):
        source = downloads.SETS[name][0]
        (root / source).mkdir(parents=True)
        for file, contents in files.items():
            (root / source / file).write_bytes(contents)
        checksums = {file: hashlib.sha256(contents).hexdigest() for file, contents in files.items()}
        monkeypatch.setitem(downloads.SETS, name, (source, checksums))
        return root / source

    handler = functools.partial(SimpleHTTPRequestHandler, directory=root)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(downloads, "HOST", f"http://127.0.0.1:{server.server_port}")
        yield publish
        server.shutdown()
