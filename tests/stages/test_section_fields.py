"""A setting that is declared in a dataclass holds in Python and in a config."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
import pytest
from pydantic import Field, ValidationError

from mapcube.messages import InputError
from mapcube.quantities.settings import Fraction, PositiveFraction, SomeYears, check_limits
from mapcube.runtime.cache import digest
from mapcube.stages.section_fields import FieldsOf, OverridesOf, all_but
from mapcube.stages.sections import Section


@dataclass(frozen=True)
class Campaign:
    kind: Literal["nets", "spraying"]
    years: SomeYears = ()
    coverage: PositiveFraction | None = None
    use: Mapping[str, Fraction] = field(default_factory=dict)
    draws: Annotated[int, Field(ge=1, le=100)] = 10
    seed: int = 0

    def __post_init__(self):
        check_limits(self, but=["draws"])


class CampaignSection(Section, FieldsOf[Campaign, all_but("seed")]):
    path: str = "nets.csv"


class Changes(Section, OverridesOf[Campaign]):
    pass


def test_a_section_has_the_fields_with_their_defaults():
    section = CampaignSection(kind="nets", years="2000-2002")
    assert section.as_a(Campaign, seed=4) == Campaign("nets", [2000, 2001, 2002], seed=4)
    assert pickle.loads(pickle.dumps(section)) == section


def test_a_section_is_hashed_by_its_own_keys_too():
    assert digest(CampaignSection(kind="nets")) != digest(CampaignSection(kind="nets", path="other.csv"))


@pytest.mark.parametrize("keys", [{}, {"kind": "nets", "seed": 1}, {"kind": "nets", "draws": 101}])
def test_a_section_refuses_a_missing_key_one_left_out_and_one_over_its_limit(keys):
    with pytest.raises(ValidationError):
        CampaignSection(**keys)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"kind": "drugs"}, "kind is 'drugs'; use one of 'nets', 'spraying'"),
        ({"coverage": 0}, "coverage is 0; give a number that is above 0 and at most 1"),
        ({"coverage": np.nan}, "coverage is nan"),
        ({"coverage": "most"}, "coverage is 'most'"),
        ({"use": {"u5": 80}}, "use of u5 is 80; give a number that is at least 0 and at most 1"),
    ],
)
def test_one_limit_holds_in_python_and_in_a_config(bad, message):
    with pytest.raises(InputError, match=message):
        Campaign(**{"kind": "nets"} | bad)
    for section in (CampaignSection, Changes):
        with pytest.raises(ValidationError, match=next(iter(bad))):
            section(**{"kind": "nets"} | bad)


def test_python_takes_numpy_values_and_is_not_held_to_a_configs_cap():
    assert Campaign("nets", np.arange(2000, 2003), np.float32(0.5), draws=1000).draws == 1000


def test_overrides_leave_the_rest_of_a_preset():
    preset = Campaign("nets", coverage=0.5, draws=50)
    assert Changes(draws=10).over(preset) == Campaign("nets", coverage=0.5, draws=10)
