import pytest
from prometheus_client.openmetrics import parser as openmetrics
from prometheus_client.parser import text_string_to_metric_families

from rpvalidator.lab.warnings import publish_with_warning
from rpvalidator.monitoring.metrics import as_openmetrics
from rpvalidator.store.result.published import open_published


@pytest.mark.parametrize(
    "parse", [text_string_to_metric_families, openmetrics.text_string_to_metric_families]
)
def test_metrics_by_trust_anchor_repository_and_letter(lab, parse):
    lab.anchor.roa(1, "10.0.0.0/8", "11.0.0.0/8")
    publish_with_warning(lab.ca("late"), "B")
    (lab.tals / "test.tal").rename(lab.tals / 'a"\\b.tal')
    lab.validate()
    with open_published(lab.data_dir, int(lab.clock) + 90) as published:
        text = "".join(as_openmetrics(published))
    values = {
        (sample.name.removeprefix("rpvalidator_"), *sample.labels.values()): sample.value
        for family in parse(text)
        for sample in family.samples
    }
    assert values["vrps",] == values["trust_anchor_vrps", 'a"\\b'] == 2
    assert (values["age_seconds",], values["stale",]) == (90, 0)
    assert [values["manifest_warnings", letter] for letter in "ABCDEFG"] == [0, 1, 0, 0, 0, 0, 0]
    assert values["findings_by_code", "manifest.none"] == 1
    assert [value for key, value in values.items() if key[0] == "repository_failed"] == [0]
