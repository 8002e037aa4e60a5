import resource
import shutil
import socket
from contextlib import contextmanager, suppress

import pytest

from rpvalidator.model.repository import HeldVersion


class StoredFile:
    """A target that keeps its files in memory."""

    def __init__(self):
        self.files, self.held_version = {}, HeldVersion()

    @contextmanager
    def __call__(self):
        self._next, self._published = dict(self.files), set()
        yield self
        self.files = self._next

    def publish(self, uri, content):
        self._next[uri] = content
        self._published.add(uri)

    def withdraw_the_rest(self):
        self._next = {uri: self._next[uri] for uri in self._published}

    @property
    def names(self):
        return {uri.split("/", 4)[4] for uri in self.files}

    @property
    def notes(self):
        return {what.code: what.found for what, _ in self.held_version.notes}


@pytest.fixture
def held():
    return StoredFile()


@pytest.fixture
def resolve_to(monkeypatch):
    """Makes every name resolve to the given loopback addresses."""

    def set_answers(*found):
        def answer(host, port, *arguments, **options):
            chosen = found if host.endswith(".test") else [host]
            families = {False: socket.AF_INET, True: socket.AF_INET6}
            return [
                (families[":" in each], socket.SOCK_STREAM, 0, "", (each, port)) for each in chosen
            ]

        monkeypatch.setattr(socket, "getaddrinfo", answer)

    return set_answers


@pytest.fixture
def full_disk():
    """Within the block, we and the programs that we start cannot grow a file past a size."""

    @contextmanager
    def limited(size=1_000_000):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.fixture
def small_disk(monkeypatch, tmp_path):
    """Gives the data directory a disk with so many bytes free now."""

    def used():
        while True:
            with suppress(FileNotFoundError):  # another fetch has just removed a file
                return sum(each.stat().st_size for each in (tmp_path / "data").rglob("*"))

    def set_free(free):
        size, real = used() + free, shutil.disk_usage(tmp_path)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: real._replace(free=size - used()))

    return set_free
