"""Finding the signed prefix lists of the last run. They give no payload, so they have no table."""

from rpvalidator.store.result.published import Published

_FILE_IDS = """
    SELECT DISTINCT file_id FROM point_verdicts INDEXED BY point_verdicts_of_prefix_lists
    CROSS JOIN points ON point_id = points.id
    WHERE substr(point_verdicts.name, -4) = '.spl' AND dormant_since IS NULL LIMIT ?"""


def prefix_list_ids(published: Published, most: int) -> list[int]:
    """The files, valid or not, at the points that the run reached."""
    return [file_id for (file_id,) in published.query(_FILE_IDS, most)]
