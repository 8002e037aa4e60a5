"""A lab built from a plan, and a validator pointed at it."""

import time
from textwrap import dedent

from benchmarks.keypool import keys_from
from rpvalidator.lab.build import build
from rpvalidator.lab.directory import LabDirectory
from rpvalidator.lab.plan_file import read_plan
from rpvalidator.sync.events import SystemClock
from rpvalidator.sync.run import synchronise
from rpvalidator.sync.settings import Settings
from tests.support.lab import primes, read_result

ANCHOR = """
[[ca]]
name = "local"
resources = ["10.0.0.0/8", "fc00::/7", "AS64512-AS65534"]
"""
ISP = """
[[ca]]
name = "isp"
issuer = "local"
resources = ["10.1.0.0/16", "AS64512"]
"""


def roa(asn, prefix="10.1.0.0/16", more=""):
    return f'[[ca.roa]]\nasn = {asn}\nprefixes = "{prefix}"\n{more}\n'


class Planned:
    """Builds in this process, with cheap keys and a clock that the test moves."""

    def __init__(self, root):
        root.mkdir(exist_ok=True)
        self.root, self.out, self.file = root, root / "lab", root / "plan.toml"
        self.clock = time.time()
        self.new_key = keys_from(primes()).__next__

    def write(self, *parts):
        self.file.write_text("\n".join(map(dedent, parts)))
        return self.file

    def build(self, *parts):
        plan = read_plan(self.write(*parts) if parts else self.file)
        return build(plan, LabDirectory(self.out), int(self.clock), self.new_key)

    def sync(self, data="data", **options):
        self.clock += 0.001
        options = {"tals": tuple(self.out.glob("*.tal")), "mirror": self.out / "mirror"} | options
        summary = synchronise(
            Settings(self.root / data, **options), clock=SystemClock(lambda: self.clock)
        )
        return read_result(self.root / data, self.clock, summary)

    def validate(self, *parts):
        self.build(*parts)
        return self.sync()

    def files(self):
        """The rsync tree, by path within the module."""
        (module,) = (self.out / "mirror").glob("*/*")
        return contents(module)

    def public(self):
        """All that a reader of the lab can see."""
        tals = {path.name: path.read_bytes() for path in self.out.glob("*.tal")}
        return tals, contents(self.out / "mirror"), contents(self.out / "rrdp")


def contents(root):
    paths = (path for path in root.rglob("*") if path.is_file())
    return {str(path.relative_to(root)): path.read_bytes() for path in paths}
