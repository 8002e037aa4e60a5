"""The output of `inspect` as text: the file's fields, then its assessment."""

from collections.abc import Iterator, Mapping

from rpvalidator.explain.outside_file import Assessment, assessment_lines
from rpvalidator.inspection.assessment import inspection_record
from rpvalidator.inspection.fields import field_text
from rpvalidator.inspection.reading import InspectedFile
from rpvalidator.model.text import printable

_LABEL_WIDTH = 21


def inspection_text(inspected: InspectedFile, assessment: Assessment) -> Iterator[str]:
    return (printable(line.rstrip()) + "\n" for line in _lines(inspected, assessment))


def _lines(inspected: InspectedFile, assessment: Assessment) -> Iterator[str]:
    record = inspection_record(inspected, assessment)
    del record["verdict"]
    yield from _field_lines(record, "")
    yield from ("", f"{assessment.status.upper()}: {assessment.summary}")
    yield from assessment_lines(assessment, inspected.file)


def _field_lines(fields: Mapping[str, object], margin: str) -> Iterator[str]:
    for name, value in fields.items():
        label = margin + name.replace("_", " ")
        if isinstance(value, dict):
            yield label
            yield from _field_lines(value, margin + "  ")
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            if item is not None:
                yield f"{label:<{_LABEL_WIDTH}}{field_text(name, item)}"
                label = ""
