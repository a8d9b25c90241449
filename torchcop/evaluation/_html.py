"""The pieces of a self-contained HTML page. Every function escapes the text that it is given."""

import base64
import hashlib
import html
import io
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torchcop.evaluation._labels import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ITEMS, _MOST_LETTERS, _MOST_VERTICES = 30, 300, 400
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 68rem; margin: 0 auto;
  padding: 1rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .5rem; border-bottom: 1px solid #ccc; break-after: avoid }
p, li { max-width: 48rem }
.good, .bad { padding: .5rem .8rem; border-left: .35rem solid #1a7f37; background: #eef8f0 }
.bad { border-color: #b42318; background: #fdf0ee }
.wide { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.1rem .2rem 0; border-bottom: 1px solid #e4e4e4; text-align: left; vertical-align: top;
  max-width: min(36rem, 52vw) }
tbody th { font-weight: normal; color: #555; min-width: 7rem; max-width: min(22rem, 38vw) }
.number { text-align: right }
td.number { white-space: nowrap }
figure { margin: 0; break-inside: avoid }
figcaption { max-width: 48rem }
img { display: block; max-width: 100%; min-width: 36rem; height: auto }
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  .wide { overflow: visible }
  img { min-width: 0; max-height: 21cm; object-fit: contain }
  tr { break-inside: avoid }
}
"""


def page(title: str, parts: Iterable[str]) -> str:
    """Its policy lets a browser run no script, fetch nothing, and apply no style but the one above."""
    digest = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        element("title", title),
        f"<style>{_STYLE}</style>",
    ]
    body = ["<main>", element("h1", title), *parts, "</main>"]
    return "\n".join(
        ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body, "</body>", "</html>\n"]
    )


def element(tag: str, text: str, style: str = "", **attributes: str) -> str:
    attributes |= {"class": style} if style else {}
    written = "".join(f' {name}="{_escape(value)}"' for name, value in attributes.items())
    return f"<{tag}{written}>{_escape(text)}</{tag}>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(element('li', each) for each in items)}</ul>"


def table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """Each row starts with its label. Under a header, a column of numbers is set to the right."""
    rows = list(rows)
    columns = range(len(rows[0]) if rows else len(header))
    styles = ["number" * bool(at and header and all(_is_number(row[at]) for row in rows)) for at in columns]
    head = "".join(element("th", name, style, scope="col") for name, style in zip(header, styles, strict=False))
    lines = [f"<thead><tr>{head}</tr></thead>"] if header else []
    lines.append("<tbody>")
    for label, *values in rows:
        cells = "".join(element("td", in_words(each), style) for each, style in zip(values, styles[1:], strict=True))
        lines.append(f"<tr>{element('th', _cut(str(label)), scope='row')}{cells}</tr>")
    return "\n".join(['<div class="wide"><table>', *lines, "</tbody></table></div>"])


def picture(figure: "Figure", description: str, caption: str) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(_svg(figure)).decode()
    image = f'<img src="{source}" alt="{_escape(description)}">'
    return f'<figure>{element("figcaption", caption)}<div class="wide">{image}</div></figure>'


def in_words(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        number = float(value)
        return (
            "\N{EN DASH}" if math.isnan(number) else f"{number:,.0f}" if 1e3 <= abs(number) < 1e12 else f"{number:.4g}"
        )
    if isinstance(value, Mapping):
        return in_words([f"{_cut(str(key))}: {in_words(each)}" for key, each in value.items()])
    if isinstance(value, list | tuple):
        rest = f" and {len(value) - _MOST_ITEMS:,} more" if len(value) > _MOST_ITEMS else ""
        return ", ".join(map(in_words, value[:_MOST_ITEMS])) + rest
    return _cut(str(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _cut(text: str) -> str:
    half = _MOST_LETTERS // 2
    return text if len(text) <= _MOST_LETTERS else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[-half:]}"


def _escape(text: str) -> str:
    return html.escape(printable(text))


def _svg(figure: "Figure") -> bytes:
    """Text stays text, for the browser to set in any script. Long paths become pixels, which bounds the size."""
    import matplotlib

    for axes in figure.axes:
        sizes = {line: len(line.get_xydata()) for line in axes.lines}  # type: ignore[arg-type]
        many = {each: sum(map(len, each.get_paths())) for each in axes.collections}
        for artist, size in (*sizes.items(), *many.items()):
            if size > _MOST_VERTICES and not hasattr(artist, "levels"):
                artist.set_rasterized(True)
    file = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "torchcop", "svg.image_inline": True}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(file, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return file.getvalue()
