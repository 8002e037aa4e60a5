import re

import pytest

from tests.support.outside import ROOT


@pytest.fixture
def isp(lab):
    made = lab.ca("isp")
    made.roa(1, "10.0.0.0/8")
    lab.publish()
    return made


@pytest.fixture
def documented():
    """The manual's examples in one language."""
    manual = (ROOT / "docs/serving.md").read_text()
    return lambda language: "".join(re.findall(rf"(?s)```{language}\n(.*?)```", manual))
