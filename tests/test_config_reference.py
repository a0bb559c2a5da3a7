from typing import Literal

from pydantic import Field

from docs.generate_config import PAGE, reference, undescribed
from mapcube.stages.sections import Section, TableSection, Years


class Clinics(TableSection):
    """Where the clinics are."""

    kind: Literal["public", "any"] = "any"
    """Which to take."""
    most: int = Field(5, ge=1, le=1000)


class Study(Section):
    """A study."""

    years: Years
    """When."""
    clinics: list[Clinics] | None = None
    """Where."""


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "run `make docs`"


def test_every_key_is_described():
    assert undescribed() == []


def test_a_new_section_is_found_with_its_types_and_defaults():
    page = reference(Study)
    assert "| `years` | years | required | When. |" in page
    assert "## `[[clinics]]`\n\nWhere the clinics are." in page
    assert '| `kind` | `"public"`, `"any"` | `"any"` | Which to take. |' in page
    assert "| `most` | integer ≥ 1, ≤ 1,000 | `5` |" in page
    assert "| `header_row` |" in page
    assert undescribed(Study) == ["Clinics.most"]
