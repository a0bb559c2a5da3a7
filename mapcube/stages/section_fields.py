"""Base classes that give a section the fields of a dataclass as keys, with their types, defaults and limits.

    class Surveillance(Section, FieldsOf[SurveillanceSettings, all_but("seed", "unmatched")]):
        anchors: Anchors | None = None

The section declares only the keys that are the config's own, or that a config writes differently, such as a path.
`as_a` then makes the dataclass. A type checker takes `FieldsOf[X, ...]` for X, and so knows the keys. At run time the
section has none of X's methods, and is no dataclass: one would be hashed and copied by X's fields alone.

With `OverridesOf[X]` each key is None unless it is set, which leaves the field as a preset has it.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, create_model

_T = TypeVar("_T")
ALL = ()


def all_but(*names: str) -> tuple[str, ...]:
    return names


class DataclassKeys(BaseModel):
    model_config = ConfigDict(defer_build=True)

    declared_in: ClassVar[type]  # the dataclass, in which the manual finds the descriptions


def _keys(dataclass: type, keys: dict[str, Any]) -> type[DataclassKeys]:
    model = create_model(f"{dataclass.__name__}Keys", __base__=DataclassKeys, **keys)
    model.declared_in = dataclass
    return model


if TYPE_CHECKING:
    from typing import Annotated as FieldsOf

    class OverridesOf(Generic[_T]): ...

else:

    class FieldsOf:
        def __class_getitem__(cls, chosen: tuple[type, tuple[str, ...]]) -> type[DataclassKeys]:
            dataclass, left_out = chosen
            kept = [field for field in fields(dataclass) if field.name not in left_out]
            return _keys(dataclass, {field.name: (field.type, field) for field in kept})

    class OverridesOf:
        def __class_getitem__(cls, dataclass: type) -> type[DataclassKeys]:
            return _keys(dataclass, {field.name: (field.type | None, None) for field in fields(dataclass)})
