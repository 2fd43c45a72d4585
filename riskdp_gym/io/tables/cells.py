"""Numbers and labels as they are typed into cells."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from riskdp_gym.support.checks import Array

SEPARATORS = ",;\t|"

# A spreadsheet saves TRUE and FALSE in its own language.
_TRUE = "true yes wahr vrai verdadero verdadeiro vero waar sant prawda ja oui"
_FALSE = "false no falsch faux falso onwaar falskt fa\u0142sz nein non nee"
TRUTH_WORDS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)

_FORMULA_STARTS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")
# A spreadsheet would round a whole number of over 15 digits.
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,15}(\.[0-9]{1,25})?(e[+-][0-9]{1,3})?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*+(?:(?!\1)([.,])\d*+)?")
# Beside the number, never within it.
_MONEY = r"[A-Z]{0,2}\$|[\u00a3\u00a5\u20a0-\u20bf]|EUR|USD|GBP|CHF|JPY|CNY|CAD|AUD|INR"
_CURRENCY = re.compile(
    rf"(?:(?<![\w.,])|(?=(?:{_MONEY})[\s)-]*$)|\s(?=(?:{_MONEY})[\s)-]*$))({_MONEY})\s*"
)
_SIGNS = {"USD": "$", "US$": "$", "EUR": "\u20ac", "GBP": "\u00a3"}


class CellError(ValueError):
    """The cell at `index` of a column is not what it should be."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def trimmed(row: Sequence[str]) -> list[str]:
    """Without spaces around the cells, or empty cells at the end."""
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def escape(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a label as a formula.

    A negative number needs none, if a spreadsheet that takes it as one would keep its spelling.
    """
    is_guarded = label.startswith(_FORMULA_STARTS) and spelled_number(label) is None
    return f"'{label}" if is_guarded else label


def spelled_number(label: str) -> int | float | None:
    """The number of which this label is Python's own spelling, such as -10 or 0.5, but not 007."""
    if not _PLAIN_NUMBER.fullmatch(label):
        return None
    number = float(label) if "." in label or "e" in label else int(label)
    return number if str(number) == label else None


def unescape(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_STARTS) else cell


class NumberStyle:
    """Reads one file's numbers. In `1,234` the mark may be a decimal or a thousands one; the rest
    of the file, or `decimal`, must settle that.
    """

    def __init__(self, columns: Sequence[Sequence[str]] = (), decimal: str | None = None) -> None:
        self._stated = decimal
        self._has_comma = any("," in "".join(column) for column in columns)
        self._seen = {m for m in ".," if self._has_comma and _is_decimal_mark(m, columns)}

    def column(self, cells: Sequence[str]) -> Array:
        joined = "\0".join(cells)
        commas_only = "." not in joined and self._mark() == ","
        if "_" not in joined and (commas_only or self._mark() == "."):
            try:
                plain = joined.replace(",", ".").split("\0") if commas_only else cells
                if len(plain) == len(cells):
                    return np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass  # some cell needs the careful way
        values: dict[str, float] = {}
        currency = None
        for cell in dict.fromkeys(cells):
            try:
                if found := _CURRENCY.search(cell):
                    currency = currency or found[1]
                    if _SIGNS.get(found[1], found[1]) != _SIGNS.get(currency, currency):
                        raise ValueError(f"{cell!r} is in another currency than {currency} above")
                values[cell] = self.number(cell)
            except ValueError as error:
                raise CellError(cells.index(cell), str(error)) from None
        return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def number(self, cell: str) -> float:
        """Also reads `25%`, `1/3`, `$5`, grouped thousands, and accountants' `(5)` and `5-`."""
        text, sign = cell.strip(), 1
        if not text:
            raise ValueError("the cell is empty")
        if not text.isascii():
            if any(unicodedata.category(character) == "No" for character in text[1:]):
                raise ValueError(f"{cell!r} is not a number")  # such as 1½, which folds to 11/2
            text = unicodedata.normalize("NFKC", text)
            text = text.translate({0x2212: "-", 0x2013: "-", 0x2044: "/", 0x221E: "inf"})
        if (bare := _CURRENCY.sub("", text, count=1).strip()) != text:
            # Accountants write no money as a dash.
            text = "0" if bare == "-" else bare or text
        if text[0] + text[-1] == "()" and text[1] not in "+-":
            text, sign = text[1:-1], -1
        elif text[-1] == "-" and text[0] not in "+-":
            text, sign = text[:-1], -1
        if text.endswith("%"):
            return sign * hundredth(self._plain(text[:-1], cell))
        if "/" in text:
            above, below = (self._plain(part, cell) for part in text.split("/", 1))
            if below == 0:
                raise ValueError(f"{cell!r} divides by zero")
            return sign * above / below
        return sign * self._plain(text, cell)

    def _mark(self) -> str | None:
        """The file's decimal mark, or None if it has both or leaves it open."""
        if self._stated or not self._has_comma:
            return self._stated or "."
        return next(iter(self._seen)) if len(self._seen) == 1 else None

    def _plain(self, text: str, cell: str) -> float:
        text = text.strip()
        if _EITHER.fullmatch(text):
            if text[-4] != self._mark() and not self._stated and (self._seen or text[-4] == ","):
                raise ValueError(
                    f"{cell!r} is ambiguous: {text[-4]!r} may mark decimals or thousands; "
                    "give decimal= (--decimal) as '.' or ','"
                )
            if self._stated and text[-4] != self._stated:
                text = text.replace(text[-4], "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        try:
            return float(text.replace(",", ".").replace("_", "?"))
        except ValueError:
            raise ValueError(f"{cell[:40]!r} is not a number") from None


def hundredth(value: float) -> float:
    """By shifting digits, so that 7% is the very float that 0.07 is."""
    if not math.isfinite(value):
        return value
    digits, _, exponent = repr(value).partition("e")
    return float(f"{digits}e{int(exponent or 0) - 2}")


def _is_decimal_mark(mark: str, columns: Sequence[Sequence[str]]) -> bool:
    """Whether some cell uses `mark` where it cannot group thousands."""
    m = re.escape(mark)
    not_three_digits_after = r"(?!\d{3}(?!\d))\d"
    no_group_before = rf"(?<=\d{{4}}{m})|(?<=(?<!\d)0{m})"
    after_other_mark = rf"(?<=[.,]\d{{3}}{m})(?<!{m}\d{{3}}{m})"
    sure = re.compile(f"{m}(?:{not_three_digits_after}|{no_group_before}|{after_other_mark})")
    return any(sure.search("\0".join(column)) for column in columns)


def as_whole(value: object) -> object:
    """3.0 as 3, and anything else as it is, for the model to judge."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
