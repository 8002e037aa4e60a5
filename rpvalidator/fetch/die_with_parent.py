"""Runs a program that must not outlive us: `python die_with_parent.py PROGRAM ARGUMENT...`.

This script leads a process group, and kills the whole group when its standard input closes. That
happens when the sync closes the pipe, and also when the sync is killed.
"""

import os
import signal
import subprocess
import sys
import threading


def _kill_group_when_released() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_kill_group_when_released, daemon=True).start()
    sys.exit(subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL))
