"""French and Portuguese for the report and the workbook.

The code writes English, and each finished text is looked up in the TOML files here, a sentence at a time. An entry is
`"English" = ["French", "Portuguese"]`. It may have slots: {n} for a number, {name} for anything that stays as it is,
and {text} for something that has an entry too. A translation numbers them from {1}. tests/report/test_languages.py
fails for a text that has no entry.
"""

from mapcube.translation.catalogue import Language, Translator
from mapcube.translation.markup import translated_html

__all__ = ["Language", "Translator", "translated_html"]
