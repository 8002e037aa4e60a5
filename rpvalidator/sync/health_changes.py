"""Telling a receiver, such as cron, of each problem once when it begins and once when it ends."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from rpvalidator.health import Health, judge_health
from rpvalidator.store.connection import DATABASE_NAME, connect, decoding
from rpvalidator.store.result import reports
from rpvalidator.store.result.published import Published, open_published


class Incident(NamedTuple):
    code: str
    subject: str  # such as a watched route, so that a second route is news
    state: str
    message: str  # it may hold a time or an age, so a change in it is no news

    @property
    def text(self) -> str:
        where = "" if self.subject in self.message else f"{self.subject}: "
        return f"{where}{self.message} [{self.code}]"


class Changes(NamedTuple):
    health: Health
    begun: list[Incident]  # or now in another state
    ended: list[Incident]


@contextmanager
def untold_changes(data_dir: Path, receiver: str, now: int) -> Iterator[Changes]:
    """The changes count as told if the block ends well."""
    with open_published(data_dir, now) as published:
        health = judge_health(published)
        current = {each[:2]: each for each in _incidents(published, health)}
        rows = published.query("SELECT problems FROM told_problems WHERE receiver = ?", receiver)
        with decoding("the record of what was told"):
            earlier = [Incident(*each) for (text,) in rows for each in json.loads(text)]
        told = {each[:3] for each in earlier}
        begun = [each for each in current.values() if each[:3] not in told]
        ended = [each for each in earlier if each[:2] not in current]
        yield Changes(health, begun, ended)
        if begun or ended:
            # No run reads this table, so writing it needs no hold on the directory.
            with closing(connect(data_dir / DATABASE_NAME, "mode=rw")) as connection:
                row = receiver, json.dumps(list(current.values()))
                connection.execute("REPLACE INTO told_problems VALUES (?, ?)", row)


def _incidents(published: Published, health: Health) -> Iterator[Incident]:
    """The health has one problem for all the findings with one code."""
    for problem in health.problems:
        found = (
            list(reports.findings(published, codes=[problem.code])) if problem.is_finding else []
        )
        subjects = [(each.uri, each.message) for each in found] or [("", problem.message)]
        for subject, message in subjects:
            yield Incident(problem.code, subject, problem.state.word, message)
