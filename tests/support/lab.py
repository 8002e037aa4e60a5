"""A trust anchor to issue under, and a validator pointed at it."""

import sys
import time
from dataclasses import dataclass
from functools import cache

from benchmarks.keypool import generate_primes, keys_from
from rpvalidator.lab.authority import Practice, trust_anchor
from rpvalidator.lab.repository import Repository
from rpvalidator.model.limits import Limits
from rpvalidator.model.policy import ManifestPolicy, Policy
from rpvalidator.model.times import HOUR
from rpvalidator.store.result import listings, served_payloads
from rpvalidator.store.result.published import open_published
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings

PROGRAM = [sys.executable, "-m", "rpvalidator"]
EVERYTHING = "0.0.0.0/0", "::/0", "AS1-AS4294967295"
NOWHERE = "rsync://127.0.0.1:9/"  # the discard port, where nothing listens


@cache
def primes():
    return generate_primes(80)


@dataclass
class Seen:
    """All that one run published."""

    summary: object
    full_vrps: list
    keys: list
    aspas: list
    findings: list
    statuses: dict

    @property
    def vrps(self):
        return {(vrp.asn, vrp.prefix, vrp.max_length) for vrp in self.full_vrps}

    @property
    def asns(self):
        return {vrp.asn for vrp in self.full_vrps}

    @property
    def codes(self):
        return {finding.code for finding in self.findings}

    @property
    def letters(self):
        return "".join(sorted(finding.letter for finding in self.findings if finding.letter))

    def finding(self, code):
        (only,) = [finding for finding in self.findings if finding.code == code]
        return only


def read_result(data_dir, clock=None, summary=None):
    with open_published(data_dir, int(clock or time.time())) as published:
        return Seen(
            summary,
            list(served_payloads.vrps(published)),
            list(served_payloads.router_keys(published)),
            list(served_payloads.aspas(published)),
            list(listings.findings(published)),
            {each.uri: each.status for each in listings.objects(published)},
        )


class Lab:
    """Publishes as a mirror, or with a `server` over RRDP, or with a `daemon` over rsync.

    The CAs live an hour behind the validator's clock, so what they issue is already valid.
    """

    def __init__(self, root, server=None, daemon=None):
        self.root, self.server, self.daemon = root, server, daemon
        self.data_dir, self.tals = root / "data", root / "tals"
        self.mirror = daemon.root if daemon else root / "mirror"
        self.tals.mkdir(parents=True)
        self.clock = time.time()
        self.practice = Practice(int(self.clock) - HOUR, keys_from(primes()).__next__)
        self.anchors, self.repositories, self.codes_seen = [], [], set()
        self.repository = self.new_repository("main")
        self.anchor = self.new_anchor("test", self.repository)
        self.ca = self.anchor.ca

    @property
    def now(self):
        return self.practice.now

    def new_repository(self, name):
        host = self.daemon.url if self.daemon else NOWHERE
        repository = Repository(f"{host}{name}/", self.server and f"{self.server.url}{name}/")
        self.repositories.append(repository)
        return repository

    def new_anchor(self, name, repository=None, resources=EVERYTHING):
        anchor = trust_anchor(
            name, self.practice, repository or self.new_repository(name), *resources
        )
        https = [f"{self.server.url}{name}.cer"] if self.server else []
        (self.tals / f"{name}.tal").write_text(anchor.tal(*https))
        self.anchors.append(anchor)
        return anchor

    def wait(self, seconds):
        self.clock += seconds
        self.practice.now += seconds

    def begin_ago(self, seconds):
        """For a test that then asks a command, which reads the real clock."""
        self.wait(-seconds)
        self.anchor.self_sign(*EVERYTHING)

    def publish(self):
        for anchor in self.anchors:
            anchor.publish_changes()
        for repository in self.repositories:
            if self.daemon or not self.server:
                repository.write_tree(self.mirror)
            if self.server and repository.rrdp:
                repository.write_rrdp(self.server.root / repository.module.split("/")[3])
        for anchor in self.anchors if self.server else ():
            certificate = anchor.repository.files.get(anchor.certificate_uri, b"")
            (self.server.root / f"{anchor.name}.cer").write_bytes(certificate)

    def validate(self, **options):
        """Publish whatever has changed, and sync."""
        self.publish()
        return self.sync(**options)

    def settings(self, policy="rfc9286", strict=False, tolerate=(), limits=None, **options):
        bounds = Limits().with_overrides(limits or {})
        settings = {
            "data_dir": self.data_dir,
            "tals": (self.tals,),
            "policy": Policy(ManifestPolicy(policy), strict, tuple(tolerate), bounds),
            "rsync": self.daemon is not None,
            "reconfigure": True,
            "allow_dubious_hosts": True,
            "ca_bundle": self.server and self.server.bundle,
            "mirror": None if self.server or self.daemon or "offline" in options else self.mirror,
        } | options
        return Settings(**settings)

    def sync(self, *policy, observer=None, **options):
        self.clock += 0.001
        settings = self.settings(*policy, **options)
        summary = synchronise(settings, observer, SystemClock(lambda: self.clock))
        seen = read_result(settings.data_dir, self.clock, summary)
        self.codes_seen |= seen.codes
        return seen

    def arguments(self):
        """What `rpvalidator sync` needs in order to fetch from this lab."""
        arguments = ["--data-dir", self.data_dir, "--tal", self.tals]
        if self.server:
            arguments += ["--ca-bundle", self.server.bundle]
        if self.server or self.daemon:
            arguments += ["--allow-dubious-hosts"] + ([] if self.daemon else ["--no-rsync"])
        else:
            arguments += ["--mirror", self.mirror]
        return list(map(str, arguments))
