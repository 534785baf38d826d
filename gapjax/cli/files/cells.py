"""How one number is spelled."""

import functools
import re

_GAPS = " '\u2019\u00a0\u2009\u202f"
_DASHES = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e", "---+.")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity|\u221e|1\.#\w+)|na|n/a|<na>|null|none|missing|-+|\.|\?|\*+"
    r"|#(n/?a|nv|n/d|div/0!|[a-z_]{3,12}[!?])|err:\d{3}",
    re.IGNORECASE,
)
UNSAVED = "#FORMULA!"
"""What stands in a sheet for a formula that was saved without its value."""

_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}(?!\d)|\d{4}-[01]\d$|(duration )?(\d+:\d\d|-?\d+ days?\b)"
    r"|\d\d?\.?[ -][^\W\d]{3,9}\.?[ -]\d\d|([^\W\d]{3,9}[.,]? ){1,2}\d\d?,? (\d{4}|\d+:\d\d)"
)
_TRUTH = {"true": 1.0, "false": 0.0}


def _unsigned(mark: str) -> str:
    point, other = re.escape(mark), "." if mark == "," else ","
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{gap}]\d{{3}})+" for gap in (other, _GAPS))
    bare = r"\.?" if mark == "." else ""
    return rf"(?:(?:\d+|{grouped})(?:{point}\d+|{bare})|{point}\d+){_EXPONENT}"


_REAL = {mark: re.compile(rf"[+-]?{_unsigned(mark)}") for mark in ".,"}
_COMPLEX = {
    mark: re.compile(
        rf"(?:(?P<real>{real.pattern})\s*(?=[+-]))?"
        rf"(?P<sign>\+-|[+-]|)\s*(?P<imag>{_unsigned(mark)})?\*?[ijIJ]"
    )
    for mark, real in _REAL.items()
}
# Fortran drops the E to make room for an exponent of three digits.
_SQUEEZED = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_NEUTRAL = str.maketrans("dD", "ee", _GAPS)


def parse(cell: str, mark: str = ".") -> float | complex | None:
    """The number that a cell spells with this decimal mark, or None."""
    if not cell.isascii():
        cell = cell.translate(_DASHES)
    if _REAL[mark].fullmatch(cell):
        return _real(cell, mark)
    # Accountants write a negative number as (1.5) or 1.5-, and NumPy a complex one as (1+2j).
    inner = cell[1:-1].strip() if cell[:1] + cell[-1:] == "()" else cell
    if _REAL[mark].fullmatch(
        negative := "-" + (cell.removesuffix("-") if inner == cell else inner)
    ):
        return _real(negative, mark)
    if (parts := _COMPLEX[mark].fullmatch(inner)) and (parts["real"] or parts["imag"]):
        imag = _real(parts["imag"] or "1", mark)
        return complex(_real(parts["real"] or "0", mark), -imag if "-" in parts["sign"] else imag)
    if mark == "." and (parts := _SQUEEZED.fullmatch(cell)):
        return float(f"{parts[1]}e{parts[2]}")
    return _TRUTH.get(cell.lower())


def _real(text: str, mark: str) -> float:
    text = text.replace(",", "") if mark == "." else text.replace(".", "").replace(",", ".")
    return float(text.translate(_NEUTRAL))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if cell[:1].isalpha():  # a word, which need not go through every pattern
        return cell.lower() in _TRUTH
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is some program's word for no value, or for an infinite one."""
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether a cell stands for a value, good or missing, and so is no label."""
    return is_number(cell) or is_missing(cell)


def is_date(cell: str) -> bool:
    """Whether a cell is a date, a time or a duration, in any order of its parts."""
    return bool(_DATE.match(cell)) and not is_value(cell)


def is_label(cell: str) -> bool:
    """Whether a cell is a name or a date, and not a misspelled number."""
    is_name = cell[:1].isalpha() or cell.startswith(("#", "%", "!"))
    return is_date(cell) or (is_name and not is_value(cell))


@functools.lru_cache(2**12)
def kind(cell: str) -> str:
    """A letter: n for a value, good or missing, d for a date, w for words, and _ for nothing."""
    return "_" if not cell else "n" if is_value(cell) else "d" if is_date(cell) else "w"


def counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …."""
    return any(
        all(cell in (str(i), f"({i})") for i, cell in enumerate(cells, start)) for start in (0, 1)
    )
