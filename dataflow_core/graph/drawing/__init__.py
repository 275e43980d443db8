"""Pictures of a graph, as `Dag.draw` and `dataflow show` give them.

Start with outline.py: `Outline` holds what is shown, and writes it as text, Mermaid or DOT. svg.py
lays it out as SVG. To add a format, write a function of an `Outline`, and name it in `Dag.draw`.

This package is the top of `graph`: nothing else in `graph` imports it.
"""
