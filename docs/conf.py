"""Sphinx configuration. Build the site with `sphinx-build -W docs build/site`.

The pages are plain Markdown. The hooks below add the README, the commands' help and the docstrings.
"""

import contextlib
import io
import os
import re
from importlib.resources import files
from pathlib import Path

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

from fktheory import __version__
from fktheory.cli.main import main

project, release = "fktheory", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["examples"]
smartquotes_action = "D"  # Only dashes: quotes in docstrings are Python syntax.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
add_module_names = False
toc_object_entries_show_parents = "hide"
# One entry of a docstring may describe several names, which only this style preserves.
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"fktheory {release}"
html_show_copyright = html_copy_source = False
# Browsers typeset MathML themselves, but not every system has a math font.
html_math_renderer = "mathml"
html_static_path = ["site.css", str(files("ziamath.fonts") / "STIXTwoMath-Regular.ttf")]
html_css_files = ["site.css"]

# argparse reads these when it formats a command's help.
os.environ.update(COLUMNS="90", PYTHON_COLORS="0")


def format_help_block(*command: str) -> str:
    """Return the output of `fktheory COMMAND --help` as a Markdown code block."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return f"```text\n{output.getvalue()}```\n\n"


def append_command_help(section: str) -> str:
    """Return a `section` of commands.md with the help of each command in its heading."""
    heading, _, body = section.partition("\n")
    commands = [[name] for name in re.findall(r"`(\w+)`", heading)]
    if commands == [["plot"]]:
        commands = [["plot", figure] for figure in re.findall(r"`(\w+)`", body)]
    return section + "".join(format_help_block(*command) for command in commands)


def append_docstrings(section: str) -> str:
    """Return a `section` of python.md with its names linked to their docstrings, which follow."""
    heading, _, body = section.partition("\n")
    module = heading.split("`")[1]
    body = re.sub(r"`(\w+)`", rf"{{py:obj}}`~{module}.\1`", body)
    # The members that our functions inherit from sympy belong to its own manual.
    inherited = (
        "" if module.endswith("symbolic") else "   :inherited-members: tuple, BaseException\n"
    )
    directive = f".. automodule:: {module}\n   :members:\n{inherited}"
    return f"{heading}\n{body}\n```{{eval-rst}}\n{directive}```\n\n"


def expand_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Add the generated parts of the page `name` to its text, `source[0]`."""
    text = source[0].replace("](../README.md", "](index.md")
    if name == "index":
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(readme)
        text = readme.read_text("utf-8").replace("](docs/", "](") + "\n" + text
    elif expand := {"commands": append_command_help, "python": append_docstrings}.get(name):
        app.env.note_reread()
        introduction, *sections = re.split(r"(?m)^(?=## )", text)
        text = introduction + "".join(map(expand, sections))
    source[0] = text


def convert_docstring(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Escape the bars and options in docstring `lines`, and link the pages that they name."""
    if kind == "property" and lines:
        # Without this empty comment, napoleon takes the text before a colon for a type.
        lines[:0] = ["..", ""]
    is_example = False
    for index, line in enumerate(lines):
        is_example = bool(line) and (is_example or line.lstrip().startswith(">>>"))
        if not is_example:
            escaped = re.sub(r"(?<!\S)--[a-zA-Z][\w-]*", r"``\g<0>``", line.replace("|", r"\|"))
            lines[index] = re.sub(r"docs/(\w+)\.md", r":doc:`\1`", escaped)


def skip_tuple_field(
    app: Sphinx, kind: str, name: str, value: object, skip: bool, options: object
) -> bool | None:
    """Omit the fields of a named tuple, which the docstring of its class describes."""
    return str(value.__doc__).startswith("Alias for field number") or None


def render_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write the LaTeX of `node` as MathML. Unsupported LaTeX gives a warning."""
    is_block = isinstance(node, nodes.math_block)
    try:
        mathml = tex2mathml(node.astext(), as_block=is_block)
    except MathError as error:
        logging.getLogger(__name__).warning("%s", error, location=node)
        raise nodes.SkipNode from None
    # Follow TeX's spacing: none around bars, slashes and braces, and some around function names.
    mathml = re.sub(r"<mo\b[^>]*>([|/{}⟨⟩])</mo>", r'<mi mathvariant="normal">\1</mi>', mathml)
    function_pattern = r"<mi\b[^>]*>(\w+)</mi>\s*<mo>&ApplyFunction;</mo>"
    mathml = re.sub(function_pattern, r'<mo lspace="0.15em" rspace="0.1em">\1</mo>', mathml)
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (render_math, None), (render_math, None))
    app.connect("source-read", expand_page)
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("autodoc-process-docstring", convert_docstring, priority=400)
