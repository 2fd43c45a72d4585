"""Decoding text files as editors and spreadsheets save them."""

import codecs
import re

from riskdp_gym.errors import InputError
from riskdp_gym.support.checks import require_memory
from riskdp_gym.support.notes import note

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_OPTION = "encoding= (--encoding)"


def decode(data: bytes, encoding: str | None) -> str:
    require_memory(30.0 * len(data), "reading this file", "its size, or store the problem as .npz")
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(
            "this is an .xls workbook, or one with a password; save the sheet as .xlsx without a "
            "password, or as CSV"
        )
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:1000]:
        encoding = _guess(data, ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"])
        if encoding is None:
            raise InputError("this is not a text file: it holds NUL bytes")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"byte {error.start + 1} is not valid {encoding} text") from None
        text = _decode_code_page(data, error.start)
    text = text.lstrip("\ufeff")
    if not text.strip():
        raise InputError("the file is empty")
    return _without_code_fence(text)


def _decode_code_page(data: bytes, first_odd_byte: int) -> str:
    """Code pages cannot be told apart for sure. They affect labels alone, so say what was taken."""
    line = data.count(b"\n", 0, first_odd_byte) + 1
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        guess = _guess(data, None)
        raise InputError(
            f"line {line} is neither UTF-8 nor Windows-1252; save the file as UTF-8, or give "
            f"{_OPTION}" + (f", perhaps {guess}" if guess else "")
        ) from None
    sample = text[max(0, first_odd_byte - 8) : first_odd_byte + 12]
    note(
        f"the file is not UTF-8, so it was read as Windows-1252; if line {line} does not say "
        f"{sample!r}, give {_OPTION}"
    )
    return text


def _guess(data: bytes, among: list[str] | None) -> str | None:
    from charset_normalizer import from_bytes

    match = from_bytes(data[:100_000], cp_isolation=among).best()
    return match.encoding if match else None


def _without_code_fence(text: str) -> str:
    """Text pasted from a README. The line breaks stay, so that errors keep their line numbers."""
    opening = re.match(r"\s*+```\w*+", text)
    if opening and text.rstrip().endswith("```"):
        return re.sub(r"\S", "", opening[0]) + text[opening.end() :].rstrip().removesuffix("```")
    return text
