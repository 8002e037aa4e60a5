import pytest

from tests.support.manual import blocks


@pytest.fixture
def isp(lab):
    made = lab.ca("isp")
    made.roa(1, "10.0.0.0/8")
    lab.publish()
    return made


@pytest.fixture
def documented():
    """The manual's examples for the server, in one language."""
    places = {
        "toml": ("docs/serving.md", None),
        "sh": ("docs/serving.md", "Ask over HTTP"),
        "bird": ("docs/routers.md", "Connect over RTR"),
    }

    def examples(language):
        page, heading = places[language]
        return "".join(blocks(page, language, heading))

    return examples
