"""Parquet and Feather."""

from pathlib import Path

from ..columns import to_text
from ..limits import MAX_ARRAY_BYTES, MAX_COLUMNS, MAX_ROWS, require_count, require_size
from .files import TreeContent, import_optional, wrap_decode_errors


def _require_limits(rows: int, columns: int) -> None:
    require_count(rows, MAX_ROWS, "rows")
    require_count(columns, MAX_COLUMNS, "columns")
    require_size(8 * rows * columns, MAX_ARRAY_BYTES, "a decompressed table")


def try_load(start: bytes, path: Path) -> TreeContent | None:
    if not start.startswith((b"PAR1\x15", b"ARROW1\x00")):
        return None
    with path.open("rb") as file, wrap_decode_errors("parquet or Feather file"):
        if start.startswith(b"PAR1"):
            parquet = import_optional("pyarrow.parquet", "parquet")
            reader = parquet.ParquetFile(file, page_checksum_verification=True)
            _require_limits(reader.metadata.num_rows, reader.metadata.num_columns)
            table = reader.read(use_threads=False)
        else:
            reader = import_optional("pyarrow.dataset", "Feather").dataset(str(path), format="ipc")
            _require_limits(reader.count_rows(), len(reader.schema))
            table = reader.to_table(use_threads=False)
        table.validate(full=True)
        if any(column.type.num_fields for column in table.columns):
            return TreeContent(table.to_pylist())
        frame, metadata = table.to_pandas(use_threads=False), (table.schema.metadata or {}).items()
        frame.attrs |= {to_text(k): to_text(v) for k, v in metadata if k.lower()[:6] != b"pandas"}
    return TreeContent(frame)
