"""`check`, which tries to make each node of a graph break its contract.

A node keeps its contract if it reads no later bar and none before its window, gives one result
for one input, leaves its input unchanged, and keeps apart the columns that it declares separate.

Read the files in this order:

1. `violations.py`: the ways to break the contract, and how each is reported.
2. `isolated_node.py`: re-runs one node on part of a batch run's inputs, and diagnoses a difference.
   `baseline.py` finds the differences, and `rounding.py` sets aside those that are only rounding,
   unless `scrambling.py` shows them to be real.
3. `probes.py`: the re-runs, on bars from `bar_choice.py` and inputs from `altered_inputs.py`.
4. `examination.py`: takes one node through the probes.
5. `check.py`: runs the graph once, examines each node, and writes the report of `report.py`.

To catch a new kind of fault, name it in `violations.py`, add a method to `Probes`, call that from
`Examination`, and add a broken node to `tests/verify/contract/test_check.py`. After any change,
`benchmarks/check.py` says how many faults of `tests/zoo` are named, and who is wrongly accused.
"""
