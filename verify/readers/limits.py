"""Limits on the size of input. docs/commands.md lists all of them."""

from fktheory.errors import InputError

MAX_TEXT_BYTES = 2**30
MAX_LINE_BYTES = 1_000_000
# Of JSON and decompressed workbooks, which are held in memory.
MAX_DOCUMENT_BYTES = 200 * 2**20
# Of TOML and printed dictionaries, whose parsers are slow.
MAX_LITERAL_BYTES = 2**21
MAX_ARRAY_BYTES = 2**32
MAX_ROWS = 50_000_000
MAX_SUMMARY_ROWS = 500_000
MAX_COLUMNS = 20_000
MAX_DISTINCT_CELLS = 1_000_000
MAX_METADATA_LINES = 500_000
MAX_TITLES = 100_000
MAX_CHANGING_SETTINGS = 100
MAX_CONTAINERS = 10_000_000
MAX_OBJECTS = 1_000_000
MAX_DEPTH = 32
MAX_DATASETS = 20_000
MAX_CHAINS = 10_000
MAX_HEADERS = 100
MAX_RECORD_CELLS = 10**8
MAX_SHEET_CELLS = 200_000_000
MAX_MERGED_CELLS = 10_000_000


def require_size(size: int, limit: int, subject: str) -> None:
    """Raise InputError if `size` exceeds `limit`, both in bytes. `subject` names the data."""
    if size > limit:
        cause = f"{size / 2**20:,.0f} MiB exceeds the limit for {subject}, {limit >> 20:,} MiB"
        raise InputError(cause, code="limit-exceeded", value=size)


def require_count(count: int, limit: int, subject: str) -> None:
    """Raise InputError if `count` exceeds `limit`. `subject` names the items."""
    if count > limit:
        cause = f"there are more than {limit:,} {subject}, which is the limit"
        raise InputError(cause, code="limit-exceeded", value=count)


def require_depth(depth: int) -> None:
    require_count(depth, MAX_DEPTH, "levels of nested data")
