"""The documented JSON of `status`, `history` and `diff`, which the commands and HTTP share."""

from typing import TYPE_CHECKING

from rpvalidator.ccr.export import StateHashes, hash_fields
from rpvalidator.model.times import format_time
from rpvalidator.monitoring.health import Health
from rpvalidator.store.attempts import Attempt
from rpvalidator.store.key_rolls import KeyRoll, published_rolls
from rpvalidator.store.result.listings import fetches, slurm_share
from rpvalidator.store.result.published import Published
from rpvalidator.store.runs import PastRun

if TYPE_CHECKING:
    from rpvalidator.store.result.history import Change

CHANGE_FIELDS = (
    *("change", "type", "asn", "prefix", "maxLength", "ski", "provider"),
    *("ta", "uri", "time", "cause", "cause_code", "cause_uri"),
)


def status_record(published: Published, health: Health, hashes: StateHashes) -> dict[str, object]:
    run = published.run
    return {
        "validated_at": format_time(run.validated_at),
        "age_seconds": published.age,
        "stale": published.is_stale,
        "run_seconds": run.seconds,
        "manifest_policy": run.manifest_policy,
        **run.counts._asdict(),
        "trust_anchors": [anchor._asdict() for anchor in run.trust_anchors],
        "repositories": [
            each._asdict() | {"fetched_at": each.fetched_at and format_time(each.fetched_at)}
            for each in fetches(published)
        ],
        "key_rolls": [_roll_record(*each) for each in published_rolls(published).items()],
        "slurm": slurm_share(published)._asdict(),
        "health": health.record(),
        **hash_fields(hashes),
    }


def _roll_record(name: str, roll: KeyRoll) -> dict[str, object]:
    successor = roll.successor
    return {
        "ta": name,
        "ski": roll.in_use.key_id,
        "switched_at": roll.switched_at and format_time(roll.switched_at),
        "successor": successor
        and {
            "state": successor.state,
            "ski": successor.key.key_id,
            "uris": successor.key.uris,
            "tak": successor.tak,
            "timer_ends": successor.timer and format_time(successor.timer.ends_at),
            "error": successor.failure or successor.obstacle,
        },
    }


def attempt_record(attempt: Attempt) -> dict[str, object]:
    options, files, _ = attempt.setup
    return {
        "first_at": format_time(attempt.first_at),
        "last_at": format_time(attempt.last_at),
        "times": attempt.times,
        "outcome": str(attempt.outcome),
        "reason": attempt.reason or None,
        "settings": options,
        "files": [{"kind": each.kind, "path": each.path} for each in files],
    }


def run_record(run: PastRun) -> dict[str, object]:
    return {
        "run": run.id,
        "validated_at": format_time(run.published_at),
        "seconds": run.seconds,
        "vrps_gained": run.vrps_gained,
        "vrps_lost": run.vrps_lost,
        **run.counts._asdict(),
    }


def change_record(change: "Change", word: str) -> dict[str, object]:
    """`word` is the direction of the change, such as "gained" or "lost"."""
    ski = change.ski.hex().upper() if change.ski else None
    values = (
        *(word, change.kind, change.asn, change.prefix, change.max_length, ski, change.provider),
        *(change.ta or None, change.uri, format_time(change.at)),
        *(change.cause, change.cause_code, change.cause_uri),
    )
    return dict(zip(CHANGE_FIELDS, values, strict=True))
