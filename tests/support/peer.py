"""Debian's rpki-client. Give it only TALs whose every URI is on loopback."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.outside import program


@contextmanager
def _synced(tals, bundle):
    """It gives up root, so it works in a directory that anyone may use."""
    with TemporaryDirectory() as name:
        root = Path(name)
        for directory in (root, root / "cache", root / "output"):
            directory.mkdir(exist_ok=True)
            directory.chmod(0o777)
        command = [program("rpki-client"), "-j", "-s", "120", "-d", root / "cache"]
        for tal in sorted(tals.glob("*.tal")):
            command += ["-t", shutil.copy(tal, root)]
        trust = {"SSL_CERT_FILE": shutil.copy(bundle, root / "ca.pem")} if bundle else {}
        subprocess.run([*command, root / "output"], env=os.environ | trust, check=True, timeout=150)
        yield root, command


def run_rpki_client(tals, bundle=None):
    """Its JSON output."""
    with _synced(tals, bundle) as (root, _):
        return json.loads((root / "output/json").read_text())


def judge_with_rpki_client(tals, files):
    """What its file mode says of each of these files, after a sync."""
    with _synced(tals, None) as (root, command):
        judged = []
        for name, content in files.items():
            (root / name).write_bytes(content)
            printed = subprocess.check_output([*command, "-f", root / name], timeout=150)
            judged.append(json.loads(printed))
        return judged
