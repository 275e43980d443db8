"""The look that all charts share."""

from __future__ import annotations

import base64
import io
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, FAINT, GREY, BLUE, RED = "#1f2933", "#d9dee4", "#9aa5b1", "#2563a8", "#c62f2f"


def new_figure(width: float, height: float) -> Figure:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=200, layout="constrained")


def style_axes(panel: Any, title: str) -> None:
    panel.set_title(title[:70], loc="left", fontsize=9.5, color=INK, pad=3, parse_math=False)
    panel.tick_params(labelsize=8.5, length=0, colors="#52606d")
    panel.grid(axis="y", color=FAINT, lw=0.6)
    panel.set_axisbelow(True)
    panel.margins(y=0.14)
    panel.spines[:].set_visible(False)


def label_times(panel: Any, tz: Any, with_year: bool = False) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(tz=tz, minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_locator(locator)
    formatter = dates.ConciseDateFormatter(locator, tz=tz, show_offset=with_year)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_formatter(formatter)
    panel.xaxis.get_offset_text().set_fontsize(8.5)


def literal(text: object) -> str:
    """Users' text, which matplotlib must not read as a formula."""
    return str(text).replace("$", r"\$")


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the page has it in full.
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(image, format="png", facecolor="white")
    return image.getvalue()


def data_address(image: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"
