"""Translate the text of a page that a template has made."""

import re
from html import escape, unescape

from mapcube.translation.catalogue import Translator

# A template escapes all text, so every < starts a tag. Scripts, styles and what is marked stay whole.
_MARKUP = re.compile(
    r'(<(?:script|style)\b.*?</(?:script|style)>|<(\w+)[^<>]* translate="no"[^<>]*>.*?</\2>|<[^<>]*>)|([^<]+)',
    re.DOTALL,
)


def translated_html(page: str, translate: Translator) -> str:
    def attribute(match: re.Match[str]) -> str:
        return f'aria-label="{escape(translate(unescape(match[1])))}"'

    def piece(match: re.Match[str]) -> str:
        if match[1]:
            return match[1] if "</" in match[1] else re.sub('aria-label="([^"]*)"', attribute, match[1])
        text = match[3].strip()
        return match[3].replace(text, escape(translate(" ".join(unescape(text).split())))) if text else match[3]

    return page if translate.language == "en" else _MARKUP.sub(piece, page)
