"""The columns of a raw surveillance report, declared once: a row per source, unit and year."""

KEYS = ("unit_id", "year", "source")
PUBLISHED = "published"
SPECIES = ("falciparum", "vivax")
BREAKDOWN = (*SPECIES, "mixed", "other")

# The column of each group's total. Its breakdown is `<group>_falciparum`, `<group>_vivax` and so on.
TOTALS = {
    "microscopy": "microscopy_positive",
    "rdt": "rdt_positive",
    "confirmed": "confirmed",  # by any method, or by one that is not stated
    "indigenous": "indigenous",  # confirmed, and stated to be locally acquired
    "imported": "imported",
}

COUNTS = (
    *TOTALS.values(),
    *(f"{group}_{part}" for group in TOTALS for part in BREAKDOWN),
    "microscopy_tested",
    "rdt_tested",
    "unconfirmed",
    "total",  # confirmed and unconfirmed
    "total_local",  # the same, stated to be of the local population
    "typed",  # the cases whose species gave the stated shares
    "reports_received",
    "reports_expected",
)
FRACTIONS = ("falciparum_share", "vivax_share", "slide_positivity", "reporting_completeness")
FIGURES = (*COUNTS, *FRACTIONS, "api")  # api is cases of all species per 1,000 people
