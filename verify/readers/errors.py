"""The errors that all stages of reading share, and helpers for their messages."""

from typing import Self

from fktheory.errors import InputError, format_argument


class ParameterConflictError(InputError):
    """An error in the parameters, as opposed to one in the parsing of a table."""

    @classmethod
    def from_cause(cls, cause: str, parameter: str, remedy: str = "correct or remove one") -> Self:
        """Return the error that two values of `parameter` conflict, as `cause` describes."""
        code = "conflicting-parameters"
        return cls(f"conflict: {cause}", code=code, parameter=parameter, details=[remedy])


def wrap_error(error: InputError, location: str, *remedies: str) -> InputError:
    """Return a copy of `error`, with any `location` before its cause and `remedies` after it."""
    return InputError(
        f"{location}: {error.cause}" if location else error.cause,
        code=error.code,
        parameter=error.parameter,
        value=error.value,
        details=(*error.details, *remedies),
    )


def format_column_option(name: str, role: object) -> str:
    """Return the argument that gives the column `name` a `role`, in the caller's terms."""
    return format_argument("columns", {name: str(role)})


def format_label_option(label: str, role: str) -> str:
    """Return the argument that assigns `role` to `label`, in the caller's terms."""
    return format_argument("labels", {label.strip(): role})


def format_where_option(name: str) -> str:
    """Return the argument that selects rows by the column `name`, in the caller's terms."""
    return format_argument("where", {name: "VALUE"})
