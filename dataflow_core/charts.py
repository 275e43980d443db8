"""The colours and the matplotlib styling that all of DataFlow's charts share.

matplotlib is slow to import, so each function imports it only when called.
"""

from __future__ import annotations

import base64
import io
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, FAINT, GREY, BLUE, RED = "#1f2933", "#d9dee4", "#9aa5b1", "#2563a8", "#c62f2f"


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, made without pyplot and its global state."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=200, layout="constrained")


def style_axes(panel: Any, title: str) -> None:
    """Give a matplotlib `Axes` its title, faint horizontal grid lines and no frame."""
    panel.set_title(title[:70], loc="left", fontsize=9.5, color=INK, pad=3, parse_math=False)
    panel.tick_params(labelsize=8.5, length=0, colors="#52606d")
    panel.grid(axis="y", color=FAINT, lw=0.6)
    panel.set_axisbelow(True)
    panel.margins(y=0.14)
    panel.spines[:].set_visible(False)


def label_times(panel: Any, tz: Any, with_year: bool = False, most_ticks: int = 8) -> None:
    """Label the x axis of an `Axes` with short dates and times in the zone `tz`.

    With `with_year`, what the ticks leave out, such as the year, is shown at the axis's end.
    """
    from matplotlib import dates

    locator = dates.AutoDateLocator(tz=tz, minticks=3, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_locator(locator)
    formatter = dates.ConciseDateFormatter(locator, tz=tz, show_offset=with_year)  # type: ignore[no-untyped-call]
    panel.xaxis.set_major_formatter(formatter)
    panel.xaxis.get_offset_text().set_fontsize(8.5)


def label_steps(panel: Any) -> None:
    """Label the x axis of an `Axes` as the steps of a forecast."""
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.set_xlabel("bars ahead", fontsize=8.5, color="#52606d")


def add_legend(figure: Figure) -> None:
    """Put one legend below a figure's panels, with each label once."""
    pairs = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    handles = {label: handle for pair in pairs for handle, label in pair}
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=4, frameon=False, fontsize=8.5
    )


def escape_math(text: object) -> str:
    """Escape users' text, so that matplotlib does not read `$...$` in it as a formula."""
    return str(text).replace("$", r"\$")


def render_png(figure: Figure) -> bytes:
    """Render a figure as the bytes of a PNG file, on white."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the page has it in full.
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(image, format="png", facecolor="white")
    return image.getvalue()


def png_data_uri(image: bytes) -> str:
    """Return a PNG as a `data:` URI, so that a page can hold the image itself."""
    return f"data:image/png;base64,{base64.b64encode(image).decode()}"
