"""The data's own names in pictures: as plain text, short enough to leave room, and in a font that has their letters."""

import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Overrides of the writing direction would reverse the text that follows a name.
_DIRECTIONS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def printable(text: str) -> str:
    """With a space for each control character, which XML forbids and no font draws."""
    if text.isprintable():
        return text
    return "".join(
        " "
        if unicodedata.category(each) in ("Cc", "Cs", "Cn") or unicodedata.bidirectional(each) in _DIRECTIONS
        else each
        for each in text
    )


def short(label: Any, most: int = 28) -> str:
    """A long name loses its middle, since names that are alike often differ at the end. Set ``parse_math=False``."""
    text = printable(str(label))
    if any(unicodedata.east_asian_width(each) == "W" for each in text):
        most = 2 * most // 3
    return text if len(text) <= most else f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[-((most - 1) // 2) :]}"


def legend(axes: "Axes", handles: Sequence[Any], labels: Sequence[Any], **style: Any) -> None:
    """The labels are set afterwards, since matplotlib hides one that starts with an underscore."""
    made = axes.legend(handles, ["label"] * len(handles), frameon=False, **style)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set(text=short(label, 22), parse_math=False)


def find_fonts(figure: "Figure") -> "Figure":
    """Give each text whose letters its font lacks the installed fonts that have them, if there are any."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    def lacking(path: str, letters: set[str]) -> set[str]:
        font = font_manager.get_font(path)
        return {each for each in letters if not font.get_char_index(ord(each))}

    texts = [each for each in figure.findobj(Text) if not each.get_text().isascii()]
    letters = {letter for each in texts for letter in each.get_text()} - {"\n"}
    wanted, families = lacking(font_manager.findfont(font_manager.FontProperties()), letters), []
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda each: ("Sans" not in each.name, each.name)):
        if wanted and entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            try:
                left = lacking(entry.fname, wanted)
            except (OSError, RuntimeError):  # Matplotlib's list may name a font that has since been removed.
                continue
            families += [entry.name] * (left != wanted)
            wanted = left
    for each in texts if families else ():
        each.set_fontfamily([*each.get_fontfamily(), *families])
    return figure
