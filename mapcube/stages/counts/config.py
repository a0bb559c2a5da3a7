"""[[cases]]."""

from typing import Self

from pydantic import model_validator

from mapcube.stages.sections import Columns, UnitYearTable


class CaseTable(UnitYearTable):
    """Counts of cases: any number of tables, at any levels."""

    holds_counts = True

    count: Columns | None = None
    """The column of cases, which may be fractional, or a list or pattern ("conf_*") of columns to add up. Absent, or
    like "cases_{year}", for a table with a column for each year or month."""
    lower: str | None = None
    """The column of lower 95% bounds. Without `count`, the midpoint of the bounds is the count."""
    upper: str | None = None
    """The column of upper 95% bounds."""

    @model_validator(mode="after")
    def _both_bounds(self) -> Self:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("one of `lower` and `upper` is missing. Give both columns, or neither")
        return self
