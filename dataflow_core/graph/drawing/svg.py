"""Draw a graph as SVG without Graphviz, so that every notebook and page can show it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable
from html import escape

from dataflow_core.graph.drawing.outline import Outline, label_lines

# In pixels.
_BOX_HEIGHT = 54
_ROW_HEIGHT = 88
_GAP = 16
_MARGIN = 12
_LETTER_WIDTH = 6.4
_INK, _GREY, _BLUE = "#1f2933", "#7b8794", "#2563a8"


def render_svg(outline: Outline) -> str:
    """Return an `<svg>` element with sources on top and the path that sets the window in blue."""
    rows, routes = _arrange_rows(outline)
    texts = {box.id: label_lines(box, 34) for box in outline.boxes}
    widths: dict[Hashable, float] = defaultdict(float)
    for id, lines in texts.items():
        widths[id] = max(len(id) * 1.25, *map(len, lines)) * _LETTER_WIDTH + 18
    row_widths = [sum(widths[item] + _GAP for item in row) - _GAP for row in rows]
    width = max(*row_widths, len(outline.caption) * _LETTER_WIDTH) + 2 * _MARGIN
    # The middle of each item's top edge.
    anchors: dict[Hashable, tuple[float, float]] = {}
    for level, (row, row_width) in enumerate(zip(rows, row_widths, strict=True)):
        left = (width - row_width) / 2
        for item in row:
            anchors[item] = left + widths[item] / 2, _MARGIN + level * _ROW_HEIGHT
            left += widths[item] + _GAP
    parts = [
        _draw_edge([anchors[item] for item in route], output_name, outline.on_path(start, end))
        for (start, end, output_name), route in zip(outline.edges, routes, strict=True)
    ]
    for box in outline.boxes:
        x, y = anchors[box.id]
        colour, thickness = (_BLUE, 2) if box.id in outline.path else (_GREY, 1)
        # `is_end` marks sources and sinks, which are rounded and shaded.
        parts.append(
            f'<g><title>{escape(box.title)}</title><rect x="{x - widths[box.id] / 2:.0f}" y="{y}" '
            f'width="{widths[box.id]:.0f}" height="{_BOX_HEIGHT}" rx="{14 if box.is_end else 4}" '
            f'fill="{"#eef2f6" if box.is_end else "#fff"}" stroke="{colour}" '
            f'stroke-width="{thickness}"/>'
        )
        top = y + 17 + 7 * (3 - len(texts[box.id]))
        for line, text in enumerate(texts[box.id]):
            style = 'font-size="13" font-weight="bold"' if line == 0 else 'fill="#52606d"'
            parts.append(f'<text x="{x:.0f}" y="{top + 15 * line}" {style}>{escape(text)}</text>')
        parts.append("</g>")
    height = _MARGIN + len(rows) * _ROW_HEIGHT
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 0 {width:.0f} {height}" '
        f'width="{width:.0f}" style="max-width:100%;height:auto;background:#fff" fill="{_INK}" '
        f'font-family="sans-serif" font-size="11" text-anchor="middle">{"".join(parts)}'
        f'<text x="{width / 2:.0f}" y="{height - 12}" fill="{_BLUE}">{escape(outline.caption)}'
        "</text></svg>"
    )


def _arrange_rows(outline: Outline) -> tuple[list[list[Hashable]], list[list[Hashable]]]:
    """Return the items of each row, top down, and the items that each edge passes through.

    An item is a node's id or a waypoint, `(edge number, row number)`. A long edge has a waypoint
    in each row that it passes, so that it goes between the boxes there.
    """
    level = {box.id: 0 for box in outline.boxes}
    for start, end, _ in outline.edges:
        level[end] = max(level[end], level[start] + 1)
    rows: list[list[Hashable]] = [[] for _ in range(max(level.values()) + 1)]
    for id, depth in level.items():
        rows[depth].append(id)
    routes: list[list[Hashable]] = []
    above: dict[Hashable, list[Hashable]] = defaultdict(list)
    for number, (start, end, _) in enumerate(outline.edges):
        waypoints = [(number, depth) for depth in range(level[start] + 1, level[end])]
        for _, depth in waypoints:
            rows[depth].append((number, depth))
        routes.append([start, *waypoints, end])
        for upper, lower in itertools.pairwise(routes[-1]):
            above[lower].append(upper)
    # Fewer edges cross when each item sits near the mean position of those that feed it.
    for upper_row, row in itertools.pairwise(rows):
        mean_above = {
            item: sum(map(upper_row.index, above[item])) / len(above[item]) for item in row
        }
        row.sort(key=mean_above.__getitem__)
    return rows, routes


def _draw_edge(points: list[tuple[float, float]], label: str, on_path: bool) -> str:
    """Return the SVG of an arrow through these points, with an output's name as its label."""
    colour, thickness = (_BLUE, 2) if on_path else (_GREY, 1)
    path = f"M{points[0][0]:.0f} {points[0][1] + _BOX_HEIGHT}"
    for (x0, y0), (x1, y1) in itertools.pairwise(points):
        middle = (y0 + _BOX_HEIGHT + y1) / 2
        path += f"V{y0 + _BOX_HEIGHT}C{x0:.0f} {middle} {x1:.0f} {middle - 6} {x1:.0f} {y1 - 6}"
    x, y = points[-1]
    name = f'<text x="{x + 8:.0f}" y="{y - 8}" text-anchor="start">{escape(label)}</text>'
    return (
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{thickness}"/>'
        f'<path d="M{x:.0f} {y}l-4 -7h8z" fill="{colour}"/>{name if label else ""}'
    )
