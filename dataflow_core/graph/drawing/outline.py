"""Describe a graph for drawing, and write it as a text table, Mermaid or Graphviz's DOT."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph import windows
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.node import Step


@dataclass(frozen=True)
class Box:
    """One node as it is drawn. The field names are keys of the command line's JSON.

    Attributes:
        title: The node's repr, with its settings.
        window: Its window as text, or "" for a source or a sink.
        inputs: The names of the streams that it reads.
        is_end: It is a source or a sink, which is drawn rounded.
    """

    id: str
    title: str
    window: str
    inputs: tuple[str, ...]
    is_end: bool


@dataclass(frozen=True)
class Outline:
    """All that a drawing of a graph shows. The field names are keys of the command line's JSON.

    Attributes:
        edges: Each is (from id, to id, the output's name or "" if the node has only one).
        path: The ids on the path that sets the graph's window. It is empty if there is none.
        caption: A line that gives the graph's window or lookbacks, or says why it has none.
    """

    boxes: list[Box]
    edges: list[tuple[str, str, str]]
    path: list[str]
    caption: str

    @classmethod
    def of(cls, graph: Graph) -> Outline:
        """Return a graph's outline. A window that depends on absent data is shown as "?"."""
        graph.final_streams()  # It raises if the graph is empty.
        try:
            sizes = windows.node_windows(graph)
            path, caption = _path_and_caption(graph)
        except DataFlowError:
            sizes = {s.id: (s.node.window,) for s in graph.steps.values() if not s.changes_grid}
            path, caption = [], "The window depends on data that is not there."
        boxes = [
            Box(
                step.id,
                repr(step.node),
                _window_text(step, sizes.get(step.id)),
                step.inputs,
                step.is_source or step.is_sink,
            )
            for step in graph.steps.values()
        ]
        edges = []
        for step in graph.steps.values():
            for stream in dict.fromkeys(step.inputs):
                producer = graph.producers[stream].id
                edges.append((producer, step.id, stream.removeprefix(producer).removeprefix(".")))
        return cls(boxes, edges, path, caption)

    def on_path(self, start: str, end: str) -> bool:
        """Return whether the edge between two ids is on the path that sets the window."""
        return (start, end) in itertools.pairwise(self.path)

    def text(self) -> str:
        """Return a table with a row for each node. A star marks those on the path."""
        rows = [("", "node", "window", "inputs", "")]
        for box in self.boxes:
            mark = "*" if box.id in self.path else ""
            rows.append((mark, box.id, box.window, ", ".join(box.inputs), box.title))
        widths = [min(max(map(len, column)), 60) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, "", self.caption])

    def mermaid(self) -> str:
        """Return a Mermaid flowchart, with thick arrows along the path."""

        def quoted(text: str) -> str:
            return re.sub(r"[^\w ,.=()/+-]", lambda found: f"#{ord(found[0])};", text)

        alias = {box.id: f"n{number}" for number, box in enumerate(self.boxes)}
        lines = ["flowchart TD"]
        for box in self.boxes:
            label = "<br>".join(map(quoted, label_lines(box)))
            lines.append(
                f'  {alias[box.id]}(["{label}"])' if box.is_end else f'  {alias[box.id]}["{label}"]'
            )
        for start, end, output_name in self.edges:
            arrow = "==>" if self.on_path(start, end) else "-->"
            label = f'|"{quoted(output_name)}"|' if output_name else ""
            lines.append(f"  {alias[start]} {arrow}{label} {alias[end]}")
        return "\n".join(lines)

    def dot(self) -> str:
        """Return the graph in Graphviz's DOT language, with thick lines along the path."""

        def quoted(*texts: str) -> str:
            escaped = (
                t.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for t in texts
            )
            return '"' + "\\n".join(escaped) + '"'

        lines = ["digraph {", f"  label={quoted(self.caption)}", "  node [shape=box]"]
        for box in self.boxes:
            style = " style=rounded" if box.is_end else ""
            if box.id in self.path:
                style += " penwidth=2"
            lines.append(f"  {quoted(box.id)} [label={quoted(*label_lines(box))}{style}]")
        for start, end, output_name in self.edges:
            style = " penwidth=2" if self.on_path(start, end) else ""
            lines.append(f"  {quoted(start)} -> {quoted(end)} [label={quoted(output_name)}{style}]")
        return "\n".join([*lines, "}"])


def label_lines(box: Box, max_title_length: int = 44) -> list[str]:
    """Return the lines inside a box: its id, its shortened title, and its window if it has one."""
    title = (
        box.title if len(box.title) <= max_title_length else f"{box.title[: max_title_length - 1]}…"
    )
    lines = [box.id, title]
    if box.window:
        lines.append(f"window {box.window}")
    return lines


def _window_text(step: Step, sizes: tuple[int, ...] | None) -> str:
    """Format a node's windows on its inputs. `sizes` is None if they are not known."""
    if step.is_source or step.is_sink:
        return ""
    if isinstance(step.node, CarryNode):
        return "unbounded"
    return " and ".join(map(str, dict.fromkeys(sizes))) if sizes else "?"


def _path_and_caption(graph: Graph) -> tuple[list[str], str]:
    """Return the path that sets the graph's window, if it has one, and the drawing's caption."""
    try:
        windows.require_bounded(graph)
    except DataFlowError as unbounded:
        return [], str(unbounded)
    if windows.has_one_grid(graph):
        window, path = windows.longest_path(graph)
        return path, f"Window: {plural(window, 'bar')}, set by {' -> '.join(path)}"
    lookbacks = (f"{plural(bars, 'bar')} of {id}" for id, bars in windows.lookbacks(graph).items())
    return [], f"Lookback: {listing(lookbacks)}"
