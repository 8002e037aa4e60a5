"""A stand-in for worker processes, which take longer to start than most tests take to run."""

from contextlib import closing
from functools import partial

from rpvalidator.store.connection import connect
from rpvalidator.sync.workers import jobs, worker_pool


def judge_in_this_process(pool):
    """In place of `WorkerPool.flush`. There is no budget, and a test's patches apply."""
    tasks, pool._submitted = [task for _, task in pool._submitted if not task.cancelled], []
    if tasks:
        pool._events.deliver(partial(_answers, tasks, *pool._greeting), worker_pool._hand_back)


def _answers(tasks, path, policy):
    with closing(connect(path)) as connection:
        answers = jobs.Judge(connection, policy).run([task.job for task in tasks])
    return list(zip(tasks, answers, strict=True))
