"""How the trust anchors' VRPs and the local exceptions add up to the total."""

from typing import NamedTuple

from rpvalidator.model.text import counted
from rpvalidator.store.result.published import Published
from rpvalidator.store.result.unexpired import ASSERTING_POINT


class SlurmShare(NamedTuple):
    asserted: int  # VRPs that SLURM adds
    filtered: int  # valid VRPs that SLURM removes. The trust anchors' figures leave them out
    repeated: int  # by how much the anchors and the assertions together exceed the total

    @property
    def in_words(self) -> str:
        parts = (
            (self.asserted, "SLURM adds {}."),
            (self.filtered, "SLURM removes {}, which the trust anchors' figures leave out."),
            (self.repeated, "The total is less by {} that several sources give."),
        )
        return " ".join(text.format(counted(count, "VRP")) for count, text in parts if count)


def slurm_share(published: Published) -> SlurmShare:
    from sqlalchemy import func, select  # `status --check` must not wait for this

    from rpvalidator.store.schema import point_vrps, withheld_vrps

    served, withheld = (
        select(table.c.packed, table.c.max_length, table.c.asn).distinct()
        for table in (point_vrps, withheld_vrps)
    )
    asserted, filtered = (
        published.rows(select(func.count()).select_from(rows.subquery())).scalar_one()
        for rows in (served.where(point_vrps.c.point_id == ASSERTING_POINT), withheld)
    )
    signed = sum(each.vrps for each in published.run.trust_anchors)
    return SlurmShare(asserted, filtered, signed + asserted - published.run.counts.vrps)
