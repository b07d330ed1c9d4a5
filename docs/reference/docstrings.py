"""Prepares docstrings for MkDocs, where they are read as Markdown."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)
_SHARED_ARGUMENT = re.compile(r"^ {4}\w+(?:, \w+)+(?=: )", re.M)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            # Markdown would take `>>>` for a quotation, and the parser takes what follows a space for a type.
            text = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _SHARED_ARGUMENT.sub(lambda names: names[0].replace(", ", ",\xa0"), text)
