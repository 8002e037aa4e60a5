"""The size of the last result, in a file of its own, so that it outlasts a lost result."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from rpvalidator.store.runs import Run

LAST_COUNTS = "last-counts.json"
REPAIRED = "repaired"  # the last run's fingerprint, from a repair until the next publication


class LastCounts(NamedTuple):
    vrps: int
    by_anchor: dict[str, int]
    whole_until: int

    @classmethod
    def of(cls, run: Run) -> Self:
        by_anchor = {anchor.name: anchor.vrps for anchor in run.trust_anchors}
        return cls(run.counts.vrps, by_anchor, run.whole_until)


def read_last_counts(data_dir: Path) -> LastCounts | None:
    with suppress(OSError, ValueError, TypeError):
        return LastCounts(*json.loads((data_dir / LAST_COUNTS).read_bytes()))
    return None


def save_last_counts(data_dir: Path, counts: LastCounts) -> None:
    """The result is published already, and holds the same counts. So a failure is let pass."""
    with suppress(OSError):
        (data_dir / LAST_COUNTS).write_text(json.dumps(counts))
