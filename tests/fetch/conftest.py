import resource
import socket
from contextlib import contextmanager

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
            return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (each, port)) for each in found]

        monkeypatch.setattr(socket, "getaddrinfo", answer)

    return set_answers


@pytest.fixture
def full_disk():
    """Within the block, we and the programs that we start cannot grow a file past 1 MB."""

    @contextmanager
    def limited():
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited
