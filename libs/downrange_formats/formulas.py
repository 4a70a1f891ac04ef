"""The apostrophe that keeps text in CSV from being taken for a formula or for another type."""

import re

import pyarrow as pa
import pyarrow.compute as pc

# Spreadsheets skip these before they look at a cell. Python and Arrow disagree on what `\s` is.
_BLANK = "[\x00-\x20\x7f-\xa0\u1680\u2000-\u200f\u2028-\u202f\u205f\u2060\u3000\ufeff]"
# East Asian spreadsheets also take the full-width forms.
_SIGN = "[-=+@\uff0d\uff1d\uff0b\uff20]"
# Text that only looks guarded is guarded too, so that taking one apostrophe off is always right.
_FORMULA = f"'*(?:[\t\r]|{_BLANK}*{_SIGN})"
_is_formula = re.compile(_FORMULA).match
_NUMBER = "\u2212?(?:[0-9]+[.]?[0-9]*|[.][0-9]+)(?:[eE][-+\u2212]?[0-9]+)?"
_TYPED = f"{_NUMBER}|\u2212?(?i:nan|inf|infinity)|(?i:true|false)|[{{\\[](?s:.*)[}}\\]]"
# Python's `$` also matches before a last line feed, which is a blank in any case.
_VALUE = f"{_FORMULA}|'*{_BLANK}*(?:(?:{_TYPED}){_BLANK}*)?$"
_needs_guard = re.compile(_VALUE).match


def guard(text: str) -> str:
    return f"'{text}" if _is_formula(text) else text


def unguard(texts: pa.Array) -> pa.Array:
    """The inverse of `guard`."""
    return pc.replace_substring_regex(texts, f"^'({_FORMULA})", r"\1", max_replacements=1)


def guard_value(text: str) -> str:
    """As `guard`, and also for text that is blank or reads as a number, a boolean or JSON."""
    return f"'{text}" if _needs_guard(text) else text


def unguard_values(texts: pa.Array) -> pa.Array:
    """The inverse of `guard_value`."""
    return pc.replace_substring_regex(texts, f"^'({_VALUE})", r"\1", max_replacements=1)
