"""A worker process: pickled batches of jobs on standard input, their results on standard output."""

import gc
import os
import pickle
import sys
import threading
from queue import SimpleQueue
from typing import Any

from rpvalidator.model.errors import Error
from rpvalidator.store.connection import connect, translated_errors
from rpvalidator.sync.jobs import Judge


def _listen(messages: SimpleQueue[Any]) -> None:
    """Input closes when the sync ends, however it ends, and that ends this process at once."""
    try:
        while True:
            messages.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    gc.set_threshold(200_000)  # a judgement makes many objects and no cycles
    messages: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    path, policy, now = messages.get()
    judge = None
    with open(sys.stdout.fileno(), "wb", closefd=False) as output:
        while True:
            jobs = messages.get()
            try:
                with translated_errors(path):
                    judge = judge or Judge(connect(path), policy, now)
                    pickle.dump(judge.run(jobs), output)
            except Error as error:
                pickle.dump(error, output)
            output.flush()


if __name__ == "__main__":
    try:
        main()
    except BaseException as error:  # the sync reports it; a normal exit would wait on the listener
        if not isinstance(error, BrokenPipeError):
            print(
                f"rpvalidator worker: {type(error).__name__}: {error}", file=sys.stderr, flush=True
            )
        os._exit(1)
