"""Convert plain text to LaTeX, with formulas in math mode.

Only text that matches these patterns enters math mode, so user text cannot inject a command.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from .escaping import escape_terminal

# The Unicode names equal the TeX commands, except for lambda.
_GREEK = {
    letter: name if letter.islower() else name.title()
    for letter in "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΠΣΦΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_MATH_SYMBOLS = {
    **{letter: f"\\{name}" for letter, name in _GREEK.items()},
    **{"±": r"\pm", "×": r"\times", "·": r"\cdot", "≤": r"\le", "≥": r"\ge", "≈": r"\approx"},
    **{"≠": r"\ne", "−": "-", "→": r"\to", "∞": r"\infty", "√": r"\surd", "<": "<", ">": ">"},
    **{"|": "|", "µ": r"\mu", "…": r"\ldots", "∝": r"\propto", "~": r"\sim"},
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_"},
    **{"{": r"$\{$", "}": r"$\}$", "\\": r"$\backslash$", "^": r"\^{}", '"': "''"},
    # A row that starts with one of these would be an argument of the \\ before it.
    **{"[": "{[}", "*": "{*}", "–": "--", "—": "---", "‘": "`", "’": "'", "`": r"\`{}"},
    **{character: f"${command}$" for character, command in _MATH_SYMBOLS.items()},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c", "`'^~\"v", strict=True))
_SCRIPT_TO_ASCII = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻₀₁₂₃₄₅₆₇₈₉", "0123456789-0123456789")

_NAMES = {
    **{name: f"\\{name}" for name in ("tau", "pi", "nu", "alpha", "omega", "sigma", "beta")},
    **{"chi2": r"\chi^2", "chi": r"\chi", "kappa": r"\kappa"},
    **{name: name for name in ("dp", "dx", "dy", "Qv")},
    **{"tau_re": r"\mathrm{Re}\,\tau", "tau_im": r"\mathrm{Im}\,\tau", "d_dp": "d/dp"},
}
_FUNCTIONS = {
    **{name: f"\\{name}" for name in ("sin", "cos", "tan", "log", "ln")},
    **{f"a{name}": rf"\arc{name}" for name in ("sin", "cos", "tan")},
    **{"sqrt": "", "exp": ""},
}
_UPRIGHT_WORDS = ("trivial", "cross", "winding", "clusters", "bonds", "dof", "other")
_NUMBER = r"(?:\d+(?:\.\d+)?|\.\d+)(?:\(\d+(?:\.\d)?\))?(?:e[+-]?\d+)?"
_SYMBOL = rf"(?:{'|'.join(_NAMES)}|[A-Za-z{''.join(_GREEK)}])(?:_[A-Za-z0-9]{{1,7}})?"
_TOKEN = re.compile(
    rf"({_NUMBER}|(?:{'|'.join([*_FUNCTIONS, *_UPRIGHT_WORDS])})\b|{_SYMBOL}(?![A-Za-z_])"
    r"|\*\*|<=|>=|[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+|[₀₁₂₃₄₅₆₇₈₉]+|[-+*/^()=<>±≤≥≈×−·])"
)
_CLASS = re.compile(r"\{?(-?(?:\d+|[a-z]),-?(?:\d+|[a-z]))\}?(?::(\d+|[a-z]))?")
_RELATIONS = {"<=": r"\le ", ">=": r"\ge ", "=": "=", "+": "+", "-": "-", "/": "/"}
_RELATIONS |= {sign: f"{_MATH_SYMBOLS[sign]} " for sign in "<>±≤≥≈×−·"}
_MAX_DEPTH = 20


def escape_latex(text: str) -> str:
    """Return `text` escaped for LaTeX, with no formula detection."""
    pairs = pairwise(escape_terminal(text) + " ")
    # Two hyphens would become a dash.
    return "".join("-{\\kern0pt}" if a == b == "-" else _escape_character(a) for a, b in pairs)


def _escape_character(character: str) -> str:
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    if (plain := character.translate(_SCRIPT_TO_ASCII)) != character:
        return f"${'_' if '₀' <= character <= '₉' else '^'}{{{plain}}}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # pdflatex fails on any other character.
    return f"{{[}}U+{ord(character):04X}]"


def _typeset_symbol(token: str) -> str:
    if token in _NAMES:
        return _NAMES[token] + " "
    name, _, subscript = token.partition("_")
    letter = _NAMES.get(name) or _MATH_SYMBOLS.get(name, name)
    if not subscript:
        return letter if letter == name else f"{letter} "
    script = subscript if len(subscript) == 1 else rf"{{\mathrm{{{subscript}}}}}"
    return f"{letter}_{script}"


def _typeset_number(token: str) -> str:
    significand, _, exponent = token.partition("e")
    if not exponent:
        return token
    sign = "-" if exponent.startswith("-") else ""
    power = f"10^{{{sign}{exponent.lstrip('+-').lstrip('0') or 0}}}"
    return power if significand == "1" else rf"{significand} \times {power}"


def _strip_parentheses(atom: str) -> str:
    return atom[1:-1] if atom.startswith("(") and atom.endswith(")") else atom


def _parse_atom(tokens: list[str], depth: int) -> str:
    """Pop a number, name or group from the reversed `tokens`, and return its LaTeX."""
    if not tokens or depth > _MAX_DEPTH:
        raise SyntaxError
    token = tokens.pop()
    if token == "(":
        inner = _parse_expression(tokens, depth + 1)
        if not tokens:
            raise SyntaxError
        return f"({inner}{tokens.pop()}"
    if token in ("-", "−", "+"):
        return token.replace("−", "-") + _parse_atom(tokens, depth + 1)
    if token in _FUNCTIONS:
        argument = _parse_atom(tokens, depth + 1)
        inner = _strip_parentheses(argument)
        special = {"sqrt": rf"\sqrt{{{inner}}}", "exp": f"{{e^{{{inner}}}}}"}
        return special.get(token, f"{_FUNCTIONS[token]} {argument}")
    if token in _UPRIGHT_WORDS:
        return rf"\mathrm{{{token}}}"
    if re.fullmatch(_NUMBER, token):
        return _typeset_number(token)
    if re.fullmatch(_SYMBOL, token):
        return _typeset_symbol(token)
    raise SyntaxError


def _parse_power(tokens: list[str], depth: int) -> str:
    """Pop an atom with its subscripts and exponent from `tokens`, and return its LaTeX."""
    atom = _parse_atom(tokens, depth)
    while tokens and "₀" <= tokens[-1][0] <= "₉":
        atom = f"{{{atom}}}_{{{tokens.pop().translate(_SCRIPT_TO_ASCII)}}}"
    if tokens and tokens[-1] in ("^", "**"):
        tokens.pop()
        exponent = _strip_parentheses(_parse_power(tokens, depth + 1))
    elif tokens and tokens[-1].translate(_SCRIPT_TO_ASCII) != tokens[-1]:
        exponent = tokens.pop().translate(_SCRIPT_TO_ASCII)
    else:
        return atom
    if exponent.isdigit() and (function := re.match(r"\\(?:sin|cos|tan) ", atom)):
        return f"{function[0]}^{{{exponent}}}{atom[function.end() :]}"
    base = f"({atom})" if "^" in atom and atom[-1] != ")" else atom
    return f"{base}^{{{exponent}}}"


def _parse_expression(tokens: list[str], depth: int) -> str:
    """Pop `tokens` up to an unmatched ")" or the end, and return their LaTeX."""
    parts, follows_division = [_parse_power(tokens, depth)], False
    while tokens and tokens[-1] != ")":
        operator = tokens.pop() if tokens[-1] in (*_RELATIONS, "*") else ""
        operand = _parse_power(tokens, depth)
        if operator == "/" and re.match(r"[\d.]+ \\times", operand):
            operand = f"({operand})"
        # a/b*c is not a/bc, and 2*3 is not 23.
        needs_dot = operator == "*" and (follows_division or re.match(r"[\d.+-]|\\mathrm", operand))
        if not operator and operand[0].isdigit():
            raise SyntaxError
        parts += [_RELATIONS.get(operator, r"\cdot " if needs_dot else ""), operand]
        follows_division = operator == "/"
    return "".join(parts)


def typeset_formula(text: str) -> str | None:
    """Return the math-mode LaTeX of `text`, or None unless all of it is a formula.

    >>> tuple(map(typeset_formula, ("exp(i*pi/3)", "2*Q**10*v - 1e-9", "an apple")))
    ('{e^{i\\\\pi /3}}', '2Q^{10}v-10^{-9}', None)
    """
    pieces = _TOKEN.split(text)
    gaps, tokens = pieces[::2], pieces[1::2][::-1]
    if any(map(str.strip, gaps)):
        return None
    try:
        latex = _parse_expression(tokens, 0)
    except SyntaxError:
        return None
    return None if tokens else latex.strip()


def typeset_observable(text: str) -> str | None:
    """Return the LaTeX of a class with an optional cluster count, or None for other `text`."""
    match = _CLASS.fullmatch(text)
    return match and rf"\{{{match[1]}\}}" + (f"_{{{match[2]}}}" if match[2] else "")


def _split_math_spans(text: str) -> Iterator[tuple[str, bool]]:
    """Yield (LaTeX, is_math) for each word of `text`. A relation makes both its sides math."""
    text = re.sub(r"(?<=[\dL]) x (?=[\dL])", " × ", text.replace(" +- ", " ± "))
    pieces = re.split(r"( (?:[=<>±≤≥≈+×−-]|<=|>=) | )", text)
    for index, piece in enumerate(pieces):
        if index % 2:
            sign = piece.strip()
            yield (f"{{}}{_RELATIONS[sign]}{{}}", True) if sign else (piece, False)
            continue
        opening, core, closing = _split_punctuation(piece)
        separators = pieces[max(index - 1, 0) : index] + pieces[index + 1 : index + 2]
        latex = _typeset_word(core, any(map(str.strip, separators)))
        yield opening.replace("'", "`"), False
        yield (escape_latex(core), False) if latex is None else (latex, True)
        yield closing, False


def _split_punctuation(word: str) -> tuple[str, str, str]:
    """Return the leading punctuation, the core and the trailing punctuation of `word`."""
    start, end = 0, len(word)
    while start < end:
        unmatched_count = word.count(")", start, end) - word.count("(", start, end)
        if word[end - 1] in ".,;:'?" or (word[end - 1] == ")" and unmatched_count > 0):
            end -= 1
        elif word[start] == "'" or (word[start] == "(" and unmatched_count < 0):
            start += 1
        else:
            break
    return word[:start], word[start:end], word[end:]


def _typeset_word(word: str, is_in_relation: bool) -> str | None:
    """Return the math-mode LaTeX of `word`, or None if it is ordinary text."""
    if size := re.fullmatch(r"(\d+|[LWH])x(\d+|[LWH])", word):
        return rf"{size[1]} \times {size[2]}"
    if re.fullmatch(r"\d{1,3}(,\d{3})+", word):
        return word.replace(",", "{,}") if is_in_relation else None
    if latex := typeset_observable(word):
        return latex
    is_label = re.fullmatch(r"[\d.]+(-[\d.]+)*|\(\d+\)|other-\w+", word)
    is_text = is_label or word in ("a", "A", "I", "s", "h", *_UPRIGHT_WORDS)
    return None if is_text and not is_in_relation else typeset_formula(word)


def typeset_text(text: str) -> str:
    """Return a sentence or a heading as LaTeX, with its formulas in math mode.

    >>> print(typeset_text("R_h at tau = 1/2+i, on 4x3 (50%)"))
    $R_h$ at $\\tau=1/2+i$, on $4 \\times 3$ (50\\%)
    """
    fragments, in_math_mode = [], False
    for piece, is_math in _split_math_spans(escape_terminal(text)):
        if piece:
            fragments.append(piece if is_math == in_math_mode else f"${piece}")
            in_math_mode = is_math
    joined = "".join(fragments) + ("$" if in_math_mode else "")
    # The empty groups are needed only beside text, and two formulas must not make a display.
    return re.sub(r"(?<=[^$^`])\{\}(?=[^$])", "", joined).replace("$$", "${}$")
