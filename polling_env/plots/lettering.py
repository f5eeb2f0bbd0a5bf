"""Text for the pictures that Pillow draws, in the fonts that matplotlib's pictures use."""

import math
from functools import cache, lru_cache
from itertools import groupby

from matplotlib.font_manager import FontProperties, findfont
from PIL import Image, ImageDraw, ImageFont

from polling_env.plots.labels import font_for, unescaped

INK, FAINT_INK = "#222222", "#666666"
_LINE_HEIGHT, _BASELINE = 1.4, 1.05  # from the top of a line, as multiples of the font's size


def write(
    image: Image.Image,
    at: tuple[float, float],
    label: str,
    size: int,
    *,
    align: float = 0.0,
    fill: str = INK,
    bold: bool = False,
) -> None:
    """Write one line.

    Args:
        image: What to write on.
        at: The point, in pixels, that is level with the middle of the line.
        label: Our own text, or a user's as `labels` returns it.
        size: Of the font, in pixels.
        align: The share of the line that lies left of the point: 0.5 centres it.
        fill: The colour.
        bold: Whether to use the bold face.
    """
    mask = _mask(label, size, bold)
    image.paste(fill, (round(at[0] - align * mask.width), round(at[1] - mask.height / 2)), mask)


def text_width(label: str, size: int, bold: bool = False) -> int:
    """The pixels that `write` takes."""
    return _mask(label, size, bold).width


@lru_cache(maxsize=4096)  # setting text is the slow part of a frame, and most of it recurs
def _mask(label: str, size: int, bold: bool) -> Image.Image:
    by_family = groupby(unescaped(label), lambda letter: not letter.isascii() and font_for(letter))
    parts = [("".join(letters), _font(family or None, size, bold)) for family, letters in by_family]
    widths = [font.getlength(text) for text, font in parts]
    mask = Image.new("L", (math.ceil(sum(widths)) + 1, round(_LINE_HEIGHT * size)))
    draw, left = ImageDraw.Draw(mask), 0.0
    for (text, font), width in zip(parts, widths, strict=True):
        draw.text((left, round(_BASELINE * size)), text, fill=255, font=font, anchor="ls")
        left += width
    return mask


@cache
def _font(family: str | None, size: int, bold: bool) -> ImageFont.FreeTypeFont:
    face = FontProperties(family=[family] if family else None, weight="bold" if bold else "normal")
    return ImageFont.truetype(str(findfont(face)), size)
