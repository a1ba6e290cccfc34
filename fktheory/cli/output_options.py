"""The destination and the format of a command's result."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from ..errors import InputError, make_conflict_error
from ..output.destinations import write_output
from ..output.formats import RENDERERS
from ..output.table import Table

TABLE_FORMATS = (*RENDERERS, "html", "xlsx", "pdf")
# The default format for each suffix. Only `formula` supports the programming languages.
_FORMAT_BY_SUFFIX = {
    **{".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex"},
    **{".html": "html", ".htm": "html", ".xlsx": "xlsx", ".pdf": "pdf"},
    **{".py": "python", ".wl": "mathematica", ".m": "mathematica"},
}
_BINARY_FORMATS = ("xlsx", "pdf")
# These suffixes promise a binary format that no renderer produces.
_UNSUPPORTED_SUFFIXES = (
    *(".xls", ".xlsm", ".ods", ".doc", ".docx", ".odt", ".nb", ".ipynb"),
    *(".png", ".jpg", ".svg", ".eps", ".gz", ".bz2", ".xz", ".zip"),
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".parquet", ".pkl"),
)


def resolve_format(options: Namespace, supported_formats: tuple[str, ...]) -> None:
    """Set `options.format`, or raise InputError if it conflicts with the other output options."""
    suffix = options.output.suffix.lower() if options.output else ""
    implied = _FORMAT_BY_SUFFIX.get(suffix)
    if suffix in _UNSUPPORTED_SUFFIXES:
        suffixes = [end for end, name in _FORMAT_BY_SUFFIX.items() if name in supported_formats]
        requirement, details = f"cannot be a {suffix} file", [f"use .txt, {', '.join(suffixes)}"]
        raise InputError.from_parameter(
            "output", str(options.output), requirement, code="unsupported", details=details
        )
    fallback = "latex" if options.standalone else "text"
    options.format = options.format or (implied if implied in supported_formats else fallback)
    if implied in _BINARY_FORMATS and options.format != implied:
        raise make_conflict_error("format", options.format, f"a {suffix} file")
    if options.format in _BINARY_FORMATS and options.output is None:
        cause = f"--format {options.format} requires --output FILE"
        raise InputError(cause, code="missing-parameter", parameter="output")
    if options.standalone and options.format not in ("latex", "pdf", "html"):
        raise make_conflict_error("format", options.format, "--standalone, which is for LaTeX")
    if options.format == "pdf":
        from ..output.documents import require_pdflatex

        require_pdflatex()


def _render_table(table: Table, options: Namespace) -> str | bytes:
    if options.format in RENDERERS and not options.standalone:
        return RENDERERS[options.format](table)
    from ..output import documents, latex

    if options.format == "latex":
        return latex.render_latex_document(table)
    if options.format == "html":
        return documents.render_html_document(table)
    render = documents.render_pdf if options.format == "pdf" else documents.render_workbook
    return render(table)


def share_warnings(result: Table | str, options: Namespace, printed: Sequence[str]) -> Table | str:
    """Return `result` with the already `printed` warnings added to its key "warnings".

    CSV has no field for warnings, so those that only `result` holds are issued instead.
    """
    if isinstance(result, str):
        return result
    listed = list(result.metadata.get("warnings", ()))
    # A printed warning may be a listed one with a prefix.
    added = [text for text in printed if not any(warning in text for warning in listed)]
    for warning in listed if getattr(options, "format", None) == "csv" else ():
        if not any(warning in text for text in printed):
            warnings.warn(warning, stacklevel=1)
    metadata = {**result.metadata, "warnings": listed + added}
    return result._replace(metadata=metadata) if added else result


def write_result(result: Table | str, options: Namespace) -> None:
    """Write a table or finished text to `options.output`, or else to standard output."""
    if not hasattr(options, "format"):
        # This command's --output is not a table.
        sys.stdout.write(_to_text(result))
        return
    content = None
    try:
        content = result if isinstance(result, str) else _render_table(result, options)
        if options.output is not None:
            write_output(options.output, content)
            return
    except OSError, InputError:
        # Print the result, which may have taken hours, so that it is not lost.
        sys.stdout.write(content if isinstance(content, str) else _to_text(result))
        raise
    sys.stdout.write(str(content))
    sys.stdout.flush()


def _to_text(result: Table | str) -> str:
    return result if isinstance(result, str) else RENDERERS["text"](result)
