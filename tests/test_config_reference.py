from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from docs.generate_config import PAGE, reference, undescribed
from mapcube.stages.section_fields import FieldsOf, OverridesOf, all_but
from mapcube.stages.sections import Section, TableSection, Years


class Clinics(TableSection):
    """Where the clinics are."""

    kind: Literal["public", "any"] = "any"
    """Which to take."""
    most: int = Field(5, ge=1, le=1000)


@dataclass(frozen=True)
class Sampling:
    visits: Annotated[int, Field(ge=1)] = 3
    """How many."""
    seed: int = 0


class Visits(Section, FieldsOf[Sampling, all_but("seed")]):
    """How often to go. Nobody goes by default."""


class Preset(Section, OverridesOf[Sampling]):
    """Changes to a preset."""


class Study(Section):
    """A study."""

    years: Years
    """When."""
    clinics: list[Clinics] | None = None
    visits: Visits | None = None


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "run `make docs`"


def test_every_key_is_described():
    assert undescribed() == []


def test_a_new_section_is_found_with_its_types_and_defaults():
    page = reference(Study)
    assert "| `years` | years | required | When. |" in page
    assert "| [`[[clinics]]`](#clinics) | Where the clinics are. |" in page
    assert "## `[[clinics]]`" in page
    assert '| `kind` | `"public"`, `"any"` | `"any"` | Which to take. |' in page
    assert "| `most` | integer ≥ 1, ≤ 1,000 | `5` |" in page
    assert "| `header_row` |" in page
    assert undescribed(Study) == ["Clinics.most"]


def test_keys_from_a_dataclass_have_its_defaults_and_descriptions():
    row = "| `visits` | integer ≥ 1 | `3` | How many. |"
    assert row in reference(Study)
    assert "`seed`" not in reference(Study)
    assert row in reference(Preset)


def test_the_top_level_gives_each_sections_first_sentence():
    assert "| [`[visits]`](#visits) | How often to go. |" in reference(Study)
    assert "## `[visits]`\n\nHow often to go. Nobody goes by default.\n" in reference(Study)
