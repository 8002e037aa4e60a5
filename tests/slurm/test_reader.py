import json

import pytest

from rpvalidator.model.errors import InputError
from rpvalidator.slurm.reader import decode_slurm


@pytest.mark.parametrize(
    ("part", "name"),
    [("validationOutputFilters", "aspaFilters"), ("locallyAddedAssertions", "aspaAssertions")],
)
def test_aspas_in_version_1_are_blamed_on_the_version(part, name):
    document = {
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": []},
    }
    document[part][name] = []
    with pytest.raises(InputError, match=f"^{part}: '{name}' is not allowed.* slurmVersion to 2$"):
        decode_slurm("local.json", json.dumps(document).encode())
