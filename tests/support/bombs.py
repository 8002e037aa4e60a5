"""ROAs that cost a worker its time, its memory or its life, as an undiscovered fault might."""

_SITECUSTOMIZE = """
import os, resource, sys
if "rpvalidator.sync.workers.worker" in sys.orig_argv:
    from rpvalidator.validation import proofs

    def decode(data, real=proofs.decode_roa.steps):
        if data.startswith(b"bomb "):
            with open({log!r}, "a") as log:
                log.write("met\\n")
        if data == b"bomb time":
            sum(range(10**18))  # in C, where no Python signal handler would run
        if data == b"bomb memory":
            bytearray(2_100_000_000)
        if data == b"bomb crash":
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.abort()
        return real(data)

    proofs.decode_roa.steps = decode
"""


class Bombs:
    """They go off only in workers that have `directory` on their path."""

    def __init__(self, directory):
        self.directory, self._log = directory, directory / "log"
        directory.mkdir()
        self._log.touch()
        (directory / "sitecustomize.py").write_text(_SITECUSTOMIZE.format(log=str(self._log)))

    @property
    def met(self):
        return self._log.read_text().count("met")

    def plant(self, ca, kind):
        ca.products["bomb.roa"], ca.changed = f"bomb {kind}".encode(), True
