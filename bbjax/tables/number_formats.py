"""Whether a workbook's number format shows a cell in percent (ECMA-376, part 1, 18.8.31)."""

import functools
import re
from decimal import Decimal

from bbjax.tables.numbers import Percentage

# Quoted text, a bracket, an escaped (\), padding (_) or filling (*) character, or a plain one.
_TOKEN = re.compile(r'"[^"]*"?|\[[^\]]*\]?|[\\_*]?.', re.DOTALL)
_LITERAL_PERCENT = re.compile(r"(\\|\"|\[\$)[^\d]*%")
_CONDITION = re.compile(r"\[([<>=]+) *([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *\]")


@functools.lru_cache
def _sections(number_format: str) -> list[tuple[str, float, list[str]]]:
    """The comparison that selects each section for numbers, and the section's tokens."""
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        sections.append([]) if token == ";" else sections[-1].append(token)
    sections = [tokens for tokens in sections[:3] if "@" not in tokens]  # The rest are for text.
    defaults = (["<=>"], [">=", "<=>"], [">", "<", "<=>"])[len(sections) - 1]
    found = []
    for signs, tokens in zip(defaults, sections, strict=False):
        stated = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
        found.append((stated[1], float(stated[2]), tokens) if stated else (signs, 0.0, tokens))
    return found


def as_shown(value: float, number_format: str) -> float:
    """A cell's number, which is a `Percentage` if it is shown with a percent sign."""
    if "%" not in number_format:
        return value
    for signs, bound, tokens in _sections(number_format):
        if ("<" if value < bound else ">" if value > bound else "=") in signs:
            if "%" in tokens:  # Only a bare sign multiplies what is shown by 100.
                return Percentage(value)
            is_marked = any(map(_LITERAL_PERCENT.match, tokens))
            return Percentage(Decimal(str(value)) / 100) if is_marked else value
    return value
