"""The page as it is built up. All text passes through `escape` here, and no other module writes markup."""

import base64
import html
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from admbpy.core.errors import AdmbpyError
from admbpy.report.images import drawn
from admbpy.report.style import STYLE

# Even if a label did get through as markup, the browser would run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS = 400


def escape(text: object) -> str:
    kept = (c if c in "\n\t" or unicodedata.category(c) not in ("Cc", "Cs") else "\ufffd" for c in str(text))
    return html.escape("".join(kept))


def prose(text: object) -> str:
    """With the names that messages put in backticks set as code."""
    pieces = escape(text).split("`")
    if len(pieces) % 2 == 0:
        return "`".join(pieces)
    return "".join(f"<code>{piece}</code>" if i % 2 else piece for i, piece in enumerate(pieces))


class Page:
    def __init__(self) -> None:
        self.missing: list[str] = []
        """A message for each part that could not be made."""
        self._parts: list[str] = []
        self._sections: list[str] = []
        self._figures = 0

    @contextmanager
    def section(self, title: str) -> Iterator[None]:
        """A section, unless nothing is put in it."""
        start = len(self._parts)
        with self.attempt(f"Part of the section “{title}”"):
            yield
        if len(self._parts) > start:
            self._sections.append(title)
            self._parts.insert(start, f'<section id="s{len(self._sections)}"><h2>{escape(title)}</h2>')
            self._parts.append("</section>")

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A part that fails leaves a notice: an hour's results must not be lost to one picture."""
        try:
            yield
        except Exception as error:
            why = str(error) if isinstance(error, AdmbpyError) else f"{type(error).__name__}: {error}"
            self.missing.append(f"{what} could not be made. {why}")
            self._parts.append(f'<p class="missing">{prose(self.missing[-1])}</p>')

    @contextmanager
    def folded(self, summary: str) -> Iterator[None]:
        with self._within(f"<details><summary>{escape(summary)}</summary>", "</details>"):
            yield

    @contextmanager
    def side_by_side(self) -> Iterator[None]:
        with self._within('<div class="row">', "</div>"):
            yield

    def heading(self, text: str) -> None:
        self._parts.append(f"<h3>{escape(text)}</h3>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{prose(text)}</p>")

    def problems(self, messages: Sequence[str]) -> None:
        self._parts.append(_bullets(messages, "problems"))

    def preformatted(self, text: str) -> None:
        self._parts.append(f"<pre>\n{escape(text.replace(chr(13) + chr(10), chr(10)))}</pre>")

    def table(
        self, caption: str, head: Sequence[object], rows: Iterable[Sequence[object]], words: bool = False
    ) -> None:
        """The first cell names each row. The others are numbers, already written, unless they are `words`."""
        rows = list(rows)
        if not rows:
            return
        if len(rows) > _MOST_ROWS:
            caption += f" (the first {_MOST_ROWS} of {len(rows):,} rows)"
        body = "".join(
            f'<tr><th scope="row">{escape(name)}</th>{_cells(cells)}</tr>'
            for name, *cells in rows[:_MOST_ROWS]
        )
        titles = "".join(f'<th scope="col">{escape(title)}</th>' for title in head)
        self._parts.append(
            f'<div class="table{" words" * words}"><table><caption>{prose(caption)}</caption>'
            f"{f'<thead><tr>{titles}</tr></thead>' * bool(head)}<tbody>{body}</tbody></table></div>"
        )

    def picture(
        self, title: str, caption: str, draw: Callable[..., object], *arguments: object, **options: object
    ) -> None:
        """Call one of `admbpy.plots` and show what it draws."""
        with self.attempt(f"The picture “{title}”"):
            svg, wide = drawn(lambda figure: draw(*arguments, ax=figure, **options))
            self._figures += 1
            source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
            self._parts.append(
                f'<figure class="{"wide" if wide else "half"}"><img alt="{escape(title)}" src="{source}">'
                f"<figcaption><b>Figure {self._figures}. {prose(title)}.</b> {prose(caption)}</figcaption>"
                "</figure>"
            )

    def document(
        self, title: str, grade: str, headline: str, facts: str, problems: Sequence[str], note: str | None
    ) -> str:
        """`grade` is "good", "doubtful" or "bad"."""
        links = "".join(f'<a href="#s{i}">{escape(name)}</a>' for i, name in enumerate(self._sections, 1))
        count = len(self.missing)
        missing = f"{count} part{'s' * (count > 1)} of this report could not be made; see the notices."
        return "\n".join(
            [
                '<!doctype html><html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{escape(title)}</title><style>{STYLE}</style></head><body><h1>{escape(title)}</h1>",
                f'<section id="verdict" class="{grade}"><p class="headline">{escape(headline)}</p>',
                f"{_bullets(problems, 'problems')}<p>{prose(facts)}</p>",
                f"{f'<p>{missing}</p>' * bool(count)}</section>",
                f'<p class="note">{escape(note)}</p>' if note else "",
                f"<nav>{links}</nav>",
                *self._parts,
                "</body></html>\n",
            ]
        )

    @contextmanager
    def _within(self, opening: str, closing: str) -> Iterator[None]:
        start = len(self._parts)
        try:
            yield
        finally:
            if len(self._parts) > start:
                self._parts.insert(start, opening)
                self._parts.append(closing)


def _cells(cells: Sequence[object]) -> str:
    return "".join(f"<td>{escape(cell)}</td>" for cell in cells)


def _bullets(messages: Sequence[str], kind: str) -> str:
    items = "".join(f"<li>{prose(message)}</li>" for message in messages)
    return f'<ul class="{kind}">{items}</ul>' if items else ""
