"""Debian's rpki-client. Give it only TALs whose every URI is on loopback."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.outside import program


def run_rpki_client(tals, bundle=None):
    """Its JSON output. It gives up root, so it works in a directory that anyone may use."""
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
        return json.loads((root / "output/json").read_text())
