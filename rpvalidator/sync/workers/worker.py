"""A worker process: pickled batches of jobs on standard input, their results on standard output.

The kernel holds each batch to its budget, so no code that a file can reach is able to outlast it.
"""

import gc
import os
import pickle
import resource
import signal
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from rpvalidator.model.errors import Error
from rpvalidator.store.connection import connect, translated_errors
from rpvalidator.sync.processes import share_one_heap
from rpvalidator.sync.workers.jobs import OUT_OF_MEMORY, Judge


def _listen(messages: SimpleQueue[Any]) -> None:
    """Input closes when the sync ends, however it ends, and that ends this process at once."""
    try:
        while True:
            messages.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _limit_memory(most: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or most < soft:
        with suppress(ValueError, OSError):  # macOS refuses this limit
            resource.setrlimit(resource.RLIMIT_DATA, (most, hard))


def main() -> None:
    gc.disable()  # a judgement makes many objects and few cycles, which go after each batch
    share_one_heap()
    for each in (signal.SIGPROF, signal.SIGINT):  # the pool must see which signal ended a worker
        signal.signal(each, signal.SIG_DFL)
    messages: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    path, policy = messages.get()
    _limit_memory(policy.limits.point_bytes)
    judge = None
    with open(sys.stdout.fileno(), "wb", closefd=False) as output:
        pickle.dump("ready", output)
        while True:
            output.flush()
            gc.collect(1)
            seconds, jobs = messages.get()
            signal.setitimer(signal.ITIMER_PROF, seconds)
            try:
                with translated_errors(path):
                    judge = judge or Judge(connect(path), policy)
                    pickle.dump(judge.run(jobs), output)
            except Error as error:
                pickle.dump(error, output)
            signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    try:
        main()
    except MemoryError:
        os._exit(OUT_OF_MEMORY)
    except BaseException as error:  # the sync reports it; a normal exit would wait on the listener
        if not isinstance(error, BrokenPipeError):
            print(
                f"rpvalidator worker: {type(error).__name__}: {error}", file=sys.stderr, flush=True
            )
        os._exit(1)
