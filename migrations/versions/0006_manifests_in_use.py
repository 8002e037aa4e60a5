"""The manifest that each point uses, as a CCR lists it.

The stored result gets each manifest's URI as its location. That differs from what the manifest
says only in rare cases, such as a host name in capitals. The next sync judges every point again.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

# One JSON path would give a manifest number as a float. Two give it as it was written.
_NUMBER_TWICE = "json_extract(memory, '{copy}[2]', '{copy}[2]')"
_FROM_MEMORIES = f"""
    REPLACE INTO point_manifests
    SELECT points.id, sha256, length(content), substr({_NUMBER_TWICE}, 2,
        instr({_NUMBER_TWICE}, ',') - 2), json_extract(memory, '{{copy}}[3]'),
        directory || verdicts.name
    FROM point_memories AS memories CROSS JOIN points ON points.id = memories.point_id
    CROSS JOIN point_verdicts AS verdicts ON verdicts.point_id = points.id
        AND verdicts.name = json_extract(memory, '{{copy}}[0]')
    CROSS JOIN files ON files.id = file_id
    WHERE json_valid(memory) AND usable AND status = 'valid'
        AND hex(sha256) = upper(json_extract(memory, '{{copy}}[1]'))"""
_UNDER_WARN = "(SELECT manifest_policy FROM runs ORDER BY id DESC LIMIT 1) = 'warn'"


def upgrade() -> None:
    op.create_table(
        "point_manifests",
        sa.Column("point_id", sa.Integer(), primary_key=True),
        sa.Column("sha256", sa.LargeBinary(), nullable=False),
        sa.Column("size", sa.Integer(), nullable=False),
        sa.Column("number", sa.Text(), nullable=False),
        sa.Column("this_update", sa.Integer(), nullable=False),
        sa.Column("location", sa.Text(), nullable=False),
    )
    last_good, latest = (_FROM_MEMORIES.format(copy=copy) for copy in ("$[#-1]", "$[0]"))
    op.execute(last_good)
    op.execute(f"{latest} AND {_UNDER_WARN}")
