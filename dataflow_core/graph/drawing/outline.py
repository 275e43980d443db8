"""A graph in words and in the languages of drawing tools."""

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
    id: str
    title: str
    window: str
    inputs: tuple[str, ...]
    is_end: bool


@dataclass(frozen=True)
class Outline:
    """`edges` are (from, to, the output's name if the node has several)."""

    boxes: list[Box]
    edges: list[tuple[str, str, str]]
    path: list[str]
    caption: str

    @classmethod
    def of(cls, graph: Graph) -> Outline:
        graph.final_streams()
        try:
            sizes = windows.node_windows(graph)
            path, caption = _longest(graph)
        except DataFlowError:
            sizes = {s.id: (s.node.window,) for s in graph.steps.values() if not s.changes_grid}
            path, caption = [], "The window depends on data that is not there."
        boxes = [
            Box(
                step.id,
                repr(step.node),
                _window(step, sizes.get(step.id)),
                step.inputs,
                step.is_source or step.is_sink,
            )
            for step in graph.steps.values()
        ]
        edges = [
            (above.id, step.id, name.removeprefix(above.id).removeprefix("."))
            for step in graph.steps.values()
            for name in dict.fromkeys(step.inputs)
            for above in [graph.producers[name]]
        ]
        return cls(boxes, edges, path, caption)

    def on_path(self, start: str, end: str) -> bool:
        return (start, end) in itertools.pairwise(self.path)

    def text(self) -> str:
        rows = [("", "node", "window", "inputs", "")]
        rows += [
            ("*" * (b.id in self.path), b.id, b.window, ", ".join(b.inputs), b.title)
            for b in self.boxes
        ]
        widths = [min(max(map(len, column)), 60) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, "", self.caption])

    def mermaid(self) -> str:
        def quoted(text: str) -> str:
            return re.sub(r"[^\w ,.=()/+-]", lambda found: f"#{ord(found[0])};", text)

        name = {box.id: f"n{number}" for number, box in enumerate(self.boxes)}
        lines = ["flowchart TD"]
        for box in self.boxes:
            label = "<br>".join(map(quoted, lines_of(box)))
            lines.append(
                f'  {name[box.id]}(["{label}"])' if box.is_end else f'  {name[box.id]}["{label}"]'
            )
        for start, end, port in self.edges:
            arrow = "==>" if self.on_path(start, end) else "-->"
            label = f'|"{quoted(port)}"|' if port else ""
            lines.append(f"  {name[start]} {arrow}{label} {name[end]}")
        return "\n".join(lines)

    def dot(self) -> str:
        def quoted(*texts: str) -> str:
            escaped = (
                t.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for t in texts
            )
            return '"' + "\\n".join(escaped) + '"'

        lines = ["digraph {", f"  label={quoted(self.caption)}", "  node [shape=box]"]
        for box in self.boxes:
            style = " style=rounded" * box.is_end + " penwidth=2" * (box.id in self.path)
            lines.append(f"  {quoted(box.id)} [label={quoted(*lines_of(box))}{style}]")
        for start, end, port in self.edges:
            style = " penwidth=2" * self.on_path(start, end)
            lines.append(f"  {quoted(start)} -> {quoted(end)} [label={quoted(port)}{style}]")
        return "\n".join([*lines, "}"])


def lines_of(box: Box, longest: int = 44) -> list[str]:
    title = box.title if len(box.title) <= longest else f"{box.title[: longest - 1]}…"
    return [box.id, title, *[f"window {box.window}"] * bool(box.window)]


def _window(step: Step, sizes: tuple[int, ...] | None) -> str:
    if step.is_source or step.is_sink:
        return ""
    if isinstance(step.node, CarryNode):
        return "unbounded"
    return " and ".join(map(str, dict.fromkeys(sizes))) if sizes else "?"


def _longest(graph: Graph) -> tuple[list[str], str]:
    try:
        windows.require_bounded(graph)
    except DataFlowError as unbounded:
        return [], str(unbounded)
    if windows.has_one_grid(graph):
        window, path = windows.longest_path(graph)
        return path, f"Window: {plural(window, 'bar')}, set by {' -> '.join(path)}"
    each = (f"{plural(bars, 'bar')} of {id}" for id, bars in windows.lookbacks(graph).items())
    return [], f"Lookback: {listing(each)}"
