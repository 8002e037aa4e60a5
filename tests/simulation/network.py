"""Servers in memory, in place of HTTPS and the rsync program. RRDP's files are the real ones."""

import errno
import os
from collections import Counter
from contextlib import nullcontext

from rpvalidator.lab.repository import Repository
from rpvalidator.model import uri
from rpvalidator.model.findings import Rejection
from rpvalidator.model.rules import Rule

SLOWEST_HONEST_REQUEST = 20


class Server:
    """Its moods: well, lagging, dripping, silent, gone, rsync only, or with impossible names."""

    def __init__(self, name, root, rrdp=True):
        self.host, self.directory, self.mood = f"{name}.test", root / name, "well"
        self.repository = Repository(
            f"rsync://{self.host}/repo/", f"https://{self.host}/" if rrdp else None
        )
        self.is_reliable = True  # over one transport at least, and all the time
        self.is_troubled = False  # over any transport, at any time
        self._tree = {}

    def rrdp_file(self, name):
        if name.endswith(".cer"):
            return self.repository.files[self.repository.module + name]
        if name == "notification.xml" and (self.mood != "lagging" or not self.repository.serial):
            self.repository.write_rrdp(self.directory)
        return (self.directory / name).read_bytes()

    def tree(self):
        if self.mood != "lagging":
            self._tree = dict(self.repository.files)
        return self._tree


class Network:
    def __init__(self, timeline, chance, limits):
        self.servers = {}
        self.is_down = False  # our own
        self.hiccups = 0  # the share of HTTPS requests that get a 502
        self.breaks_snapshots = False  # each one, once
        self.bytes = Counter()  # of objects, by transport
        self.objects = set()  # all that any server has held while it was asked
        self._broken = set()
        self._timeline, self._chance, self._limits = timeline, chance, limits

    def client(self, network, deadline):
        return nullcontext(_Client(self, deadline))

    def rsync(self, program, network, deadline, root, check_room):
        return _Client(self, deadline)

    def connect(self, location, deadline):
        """The server, once it has taken its time."""
        if self.is_down:
            raise Rejection(Rule.FETCH_UNREACHABLE)
        server = self.servers.get(uri.host(location))
        mood = server.mood if server else "silent"
        if mood in ("silent", "dripping"):
            patience = deadline.seconds if mood == "dripping" else self._limits.silence_seconds
            self._timeline.sleep(min(patience, deadline.seconds), deadline)
            raise Rejection(Rule.FETCH_TIMEOUT)
        is_slow = self._chance.random() < 0.05
        seconds = self._chance.uniform(0, SLOWEST_HONEST_REQUEST if is_slow else 1)
        self._timeline.sleep(seconds, deadline)
        if mood == "impossible names":
            raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
        if location.startswith("https:") and self.hiccups and self._chance.random() < self.hiccups:
            raise Rejection(Rule.FETCH_STATUS, "HTTP 502", 200)
        if (
            self.is_down
            or mood == "gone"
            or (mood == "rsync only" and location.startswith("https:"))
        ):
            raise Rejection(Rule.FETCH_UNREACHABLE)
        server.on_request()
        self.objects.update(server.repository.files.values())
        return server

    def send(self, location, body, write):
        """Base64 has three bytes of objects in four."""
        is_cut = self.breaks_snapshots and "snapshot" in location and location not in self._broken
        self._broken.add(location)
        sent = body[: len(body) * 9 // 10] if is_cut else body
        if not location.endswith((".cer", "notification.xml")):
            self.bytes["rrdp"] += len(sent) * 3 // 4
        write(sent)
        if is_cut:
            raise Rejection(Rule.FETCH_INTERRUPTED)


class _Client:
    def __init__(self, network, deadline):
        self._network, self._deadline = network, deadline

    def download(self, location, write, most_bytes, *, unless=None, same_origin=True, start=0):
        body = self._network.connect(location, self._deadline).rrdp_file(location.split("/", 3)[3])
        validators = str(hash(body)), None
        if unless == validators:
            return None
        self._network.send(location, body[start:], write)
        return validators

    def fetch_file(self, location, owner):
        return self._network.connect(location, self._deadline).tree()[location]

    def fetch_module(self, module, target, seed):
        """It counts every file, as if rsync could start from nothing that we hold."""
        files = self._network.connect(module, self._deadline).tree()
        with target() as update:
            for location, content in files.items():
                if location.startswith(module):
                    self._network.bytes["rsync"] += len(content)
                    update.publish(location, content)
            update.withdraw_the_rest()
