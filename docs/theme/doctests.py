"""A MkDocs hook that shows the `>>>` examples in docstrings as code, and not as quotes."""

import re

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)  # it ends at a blank line
_BEFORE_FENCES = 28  # the priority of a step that runs before code fences are read


class _FenceExamples(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return _EXAMPLE.sub(r"\n```pycon\n\g<0>\n```", "\n".join(lines)).split("\n")


class _Doctests(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_FenceExamples(md), "doctests", _BEFORE_FENCES)


@event_priority(100)  # before mkdocstrings reads the list
def on_config(config: MkDocsConfig) -> None:
    """Add the extension."""
    config.markdown_extensions.append(_Doctests())
