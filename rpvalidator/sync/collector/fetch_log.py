"""What `--verbose` says of a repository's fetch: its cause, its outcome, and any pause."""

from rpvalidator.fetch.log import is_logging, log
from rpvalidator.model.repository import Address, Health, Repository
from rpvalidator.model.text import counted
from rpvalidator.model.times import format_time
from rpvalidator.sync.collector import backoff


def cause_of_fetch(health: Health, now: float, *, brought_forward: bool) -> str:
    if health.attempted_at is None and health.fetched_at is None:
        return "first sight"
    if backoff.is_resting(health, now):
        return "its copy is about to lapse, which ends the pause"
    if health.failures:
        return f"another try after {counted(health.failures, 'failure')}"
    return "a CA's certificate has changed" if brought_forward else "on schedule"


def log_outcome(repository: Repository, health: Health) -> None:
    if not is_logging():
        return
    location = repository.address.uri
    if health.error:
        log.debug("%s: failed after %.2f s: %s", location, health.seconds, health.error.message)
    else:
        stored = counted(repository.file_count, "object")
        log.debug("%s: fetched in %.2f s; %s stored", location, health.seconds, stored)


class Pauses:
    """The collector meets a resting repository at each turn, but a pause is logged once."""

    def __init__(self) -> None:
        self._logged: dict[Address, float] = {}  # when each pause ends

    def log(self, address: Address, health: Health) -> None:
        if not is_logging() or self._logged.get(address) == health.retry_at:
            return
        now = health.attempted_at or 0
        self._logged = {other: end for other, end in self._logged.items() if end > now}
        self._logged[address] = health.retry_at
        why = (
            "the server sent Retry-After"
            if health.asked_to_wait
            else f"back-off after {counted(health.failures, 'failure')}"
        )
        log.debug(
            "%s: not fetched until %s: %s", address.uri, format_time(int(health.retry_at)), why
        )
