"""Dates as the names of files and bands spell them. The year comes first, so day and month cannot be swapped."""

import datetime
import re

CLIMATOLOGY_YEAR = 2  # of monthly means over many years. CF files say 0 or 1, which here means undated
FORMS = "2001-01-09, 20010109, A2001009, 2001.009, 2001-01, or 2001.01.3 for a dekad or pentad"
# Not anchored by \b, since an underscore is a word character.
DATE = r"(?:A|doy)?(?<!\d)(?:19|20)\d\d[-_.]?(?:\d\d[-_.]?\d\d|\d{3}|\d\d)(?!\d)"
PART_OF_MONTH = r"(?<!\d)(?:19|20)\d\d[-_.]\d\d[-_.](?:dk?|pt?)?[1-9](?!\d)"


def date_in(name: str) -> datetime.date | None:
    """The first date in a name, if it is one of the calendar. A month stands for its first day.

    >>> [str(date_in(name)) for name in ("MOD11A2.A2001040.h22v10", "rain_2001.02", "2001-02-30")]
    ['2001-02-09', '2001-02-01', 'None']
    """
    found = re.search(DATE, name)
    if not found:
        return None
    digits = re.sub(r"\D", "", found[0])
    year, rest = int(digits[:4]), digits[4:]
    if len(rest) == 3:
        date = datetime.date(year, 1, 1) + datetime.timedelta(int(rest) - 1)
        return date if date.year == year else None
    try:
        return datetime.date(year, int(rest[:2]), int(rest[2:] or 1))
    except ValueError:
        return None
