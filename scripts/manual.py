"""What MkDocs needs to read our pages and docstrings as they are written. See mkdocs.yml."""

import contextlib
import re
from typing import Any

import griffe

_NAMED_FENCE = re.compile(r"^```(\w+) ([\w.-]+)$", re.MULTILINE)
_GROUP = re.compile(r"^    [\w*]+(?:, [\w*]+)+:", re.MULTILINE)
_SHAPE = re.compile(r"(`[^`]*`|^ *(?:>>>|\.\.\.) .*)|\]\[", re.MULTILINE)  # group 1 is code


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Give a fence such as "csv pump.csv" its file's name as a title."""
    return _NAMED_FENCE.sub(r'```\1 title="\2"', markdown)


class Readable(griffe.Extension):
    """Adjusts what Griffe has read, before it is shown."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            # "env, policy: ..." is one entry, but Griffe reads a type after a plain space.
            text = _GROUP.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )
            # "[state][control]" is a shape, but Markdown reads a link.
            obj.docstring.value = _SHAPE.sub(lambda found: found[1] or "]\N{WORD JOINER}[", text)

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Show a default such as DEFAULT_TARGET as its value."""
        for parameter in func.parameters:
            default = parameter.default
            if isinstance(default, griffe.ExprName) and default.name.isupper():
                with contextlib.suppress(KeyError):  # it is another library's
                    parameter.default = func.modules_collection[default.canonical_path].value
