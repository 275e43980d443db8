"""A zoo of nodes on which `check` is measured, written by a language model in analysts' idioms.

`leaking.py` has nodes that read later rows, `short.py` nodes whose window is too short, and
`correct.py` nodes that keep their contract. `held_out.py` is a second batch. `data.py` makes their
inputs, and `trial.py` tells by brute force whether a fault acts on an input.
`benchmarks/check.py` prints the rates.
"""
