"""A MkDocs hook that typesets the maths as MathML, which a browser shows with no script."""

import html
import re

from latex2mathml.converter import convert

# As the extension `arithmatex` marks $...$ and $$...$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: object) -> str:
    """The page, with MathML in place of its LaTeX."""
    return _FORMULA.sub(_typeset, page_html)


def _typeset(formula: re.Match[str]) -> str:
    tag, latex = formula.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="formula">{mathml}</{tag}>'
