"""`check`, which tries to make each node of a graph break its contract.

A node keeps its contract if it reads no later bar and none before its window, gives one result
for one input, leaves its input unchanged, and keeps apart the columns that it declares separate.

Read the files in this order:

1. `violations.py`: the ways to break the contract, and how each is reported.
2. `isolated_node.py`: re-runs one node on part of a batch run's inputs, and diagnoses a difference.
3. `probes.py`: chooses the bars, columns and altered inputs on which to re-run it.
4. `check.py`: runs the graph once, probes each node, and writes the report.

To catch a new kind of fault, name it in `violations.py`, add a method to `Probes`, call that from
`_find_violations` in `check.py`, and add a broken node to `tests/verify/contract/test_check.py`.
"""
