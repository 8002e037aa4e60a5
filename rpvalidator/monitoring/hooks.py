"""Runs the operator's shell commands. Our own data reaches them only on standard input."""

import os
import signal
import subprocess
from tempfile import TemporaryFile

from rpvalidator.model.errors import Error
from rpvalidator.model.text import printable

COMMAND_SECONDS = 60
_LAST_WORDS = 300  # bytes of a failed command's output that are shown


def run_command(command: str, given: bytes = b"") -> None:
    """The error does not repeat the command, which may hold a password."""
    try:
        with TemporaryFile() as stdin, TemporaryFile() as output:  # a daemon would keep a pipe open
            stdin.write(given)
            stdin.seek(0)
            process = subprocess.Popen(
                command, shell=True, stdin=stdin, stdout=output, stderr=output, process_group=0
            )
            try:
                status = process.wait(COMMAND_SECONDS)
            finally:
                if process.returncode is None:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            output.seek(max(0, output.seek(0, os.SEEK_END) - _LAST_WORDS))
            words = printable(" ".join(output.read().decode(errors="replace").split()))
    except subprocess.TimeoutExpired:
        raise Error(f"the command was killed after {COMMAND_SECONDS} s") from None
    except OSError as error:
        raise Error(f"the command cannot be run: {error.strerror}") from None
    if status:
        raise Error(f"the command exited with {status}" + f" ({words})" * bool(words))
