"""Formats that are recognized but not read. The error names a conversion."""

from pathlib import Path

from fktheory.errors import InputError

from .files import list_zip_members

_PICKLE = "a pickle, which could run code and is never loaded: export it as CSV or .npy"
_BY_START = {
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel file: save it as plain .xlsx or CSV",
    b"%PDF-": "a PDF: copy its table into a text file",
    b"<?xml": "XML: export it as CSV or JSON",
    b"SQLite format": "an SQLite database: export the table as CSV",
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
}
_BY_MEMBER = {
    "mimetype": "an OpenDocument file: save it as .xlsx or CSV",
    ".pkl": _PICKLE,
    "workbook.bin": "a binary Excel file: save it as .xlsx or CSV",
    "word/document.xml": "a Word document: copy its table into a text file",
}


def try_load(start: bytes, path: Path) -> None:
    """Raise InputError if `path` has one of these formats."""
    names = list_zip_members(start, path)
    matches = [text for magic, text in _BY_START.items() if start.startswith(magic)]
    matches += [text for end, text in _BY_MEMBER.items() if any(n.endswith(end) for n in names)]
    if matches:
        raise InputError(f"the file is {matches[0]}", code="unsupported")
