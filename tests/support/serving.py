"""`rpvalidator serve` as a process, on ports of the system's choosing."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from tempfile import TemporaryFile

import requests

from tests.support.lab import PROGRAM
from tests.support.outside import ROOT, eventually


class Serving:
    def __init__(self, process, output):
        self.process, self._output = process, output
        self.url = self.logs(r"HTTP on (\S+)/")[1]
        self.rtr = int(self.logs(r"RTR on \S+:(\d+)")[1])

    @property
    def log(self):
        return os.pread(self._output.fileno(), 1 << 20, 0).decode()

    def logs(self, pattern):
        """Wait for a line."""

        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, self.log
            return match

        return eventually(found)

    def get(self, path, **headers):
        return requests.get(self.url + path, headers=headers, timeout=30)


@contextmanager
def serving(*arguments):
    command = [*PROGRAM, "serve", "--rtr=127.0.0.1:0", "--http=127.0.0.1:0", *map(str, arguments)]
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith("RPVALIDATOR_")
    }
    with (
        TemporaryFile() as output,
        subprocess.Popen(command, stderr=output, cwd=ROOT, env=environment) as process,
    ):
        try:
            server = Serving(process, output)
            yield server
            assert not re.search("Traceback|Exception", server.log), server.log
        finally:
            process.kill()


def program_after(statements):
    return [sys.executable, "-c", f"{statements}\nfrom rpvalidator.cli.main import main; main()"]


def following(lab, *arguments):
    return serving("--no-sync", "--data-dir", lab.data_dir, *arguments)
