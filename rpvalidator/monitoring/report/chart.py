"""The number of VRPs over the runs, laid out for the `chart` macro."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from rpvalidator.store.result.published import Published
from rpvalidator.store.run_history import count_runs, sample_vrps
from rpvalidator.store.runs import Sample

_MOST_COLUMNS = 300


@dataclass(frozen=True, slots=True)
class VrpHistory:
    samples: Sequence[Sample]  # oldest first
    runs: int  # in all, of which the samples may be a part


@dataclass(frozen=True, slots=True)
class Chart:
    first: Sample
    last: Sample
    low: int
    high: int
    runs: int
    line: str  # SVG points, in a box 100 wide and high


def vrps_over_time(published: Published) -> VrpHistory:
    connection = published.connection
    return VrpHistory(sample_vrps(connection, _MOST_COLUMNS), count_runs(connection))


def chart_of(vrp_history: VrpHistory) -> Chart:
    """Draws a step for each run. Runs that share a column keep their lowest and highest count."""
    samples = vrp_history.samples
    first, last = samples[0], samples[-1]
    low, high = min(each.vrps for each in samples), max(each.vrps for each in samples)
    columns: dict[int, list[int]] = {}
    for number, (at, vrps) in enumerate(samples):
        span = last.at - first.at
        share = (at - first.at) / span if span else number / len(samples)
        columns.setdefault(round(share * _MOST_COLUMNS), []).append(vrps)

    points, level = [], first.vrps
    for column, counts in columns.items():
        points += [(column, each) for each in (level, min(counts), max(counts), counts[-1])]
        level = counts[-1]
    points.append((_MOST_COLUMNS, level))

    def height(vrps: int) -> float:
        return 95 - 90 * (vrps - low) / (high - low) if high > low else 50

    pairs = [f"{99 * column / _MOST_COLUMNS:.1f},{height(vrps):.1f}" for column, vrps in points]
    line = " ".join(each for each, _ in groupby(pairs))
    return Chart(first, last, low, high, vrp_history.runs, line)
