"""Escape user-supplied text for each output format."""

import re

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def escape_terminal(text: str) -> str:
    """Return `text` with control characters replaced by their escape sequences."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def escape_csv(text: str) -> str:
    """Return `text`, prefixed by an apostrophe if a spreadsheet would run it as a formula."""
    has_operator = text.lstrip().startswith(("=", "+", "-", "@"))
    is_formula = has_operator and not _PLAIN_NUMBER.fullmatch(text)
    return ("'" if is_formula else "") + escape_terminal(text)


def escape_html(text: str) -> str:
    from html import escape

    return escape(escape_terminal(text))


def escape_markdown(text: str) -> str:
    text = re.sub(r"([\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])|^#)", r"\\\1", escape_terminal(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
