"""Finds why production's outputs differ from research's, by re-running with one input swapped.

Production computed each bar on its own, from the rows known at its decision time, with the config
and code of its model version. Research is one batch run of today's config and code on today's
data, with the same fitted state. The experiments here turn the first into the second, one swap at
a time. A swap that changes the outputs is a cause, so several can be named at once.

    Swap     From                       To                      Causes that it finds
    replay   the published bars         their replay, from the  environment_changed,
                                        rows that were captured nondeterministic
    batch    that replay, bar by bar    one batch on those rows future_peeking, short_window,
                                                                rounding
    data     the rows production saw    today's rows            late_data, revised_data
    carry    the rows a carry consumed  today's rows            late_data, revised_data
    config   the model version's        today's                 config_changed
    code     the model version's        today's                 code_changed

A node with a carry remembers every row since its origin, so the first three swaps take its output
for a source. Where they blame that output, the carry swap traces it to the rows behind it. A
difference that no experiment accounts for is `unexplained`.

Read the files in this order:

1. `findings.py`: the causes, and the evidence that each experiment collects for them.
2. `replay.py`: the replay swap, which also runs the next two on the bars that it replays.
3. `source_views.py`: merges what single bars saw of the sources into data for one batch.
4. `batch.py`: the batch swap, which finds the node at fault with the tools of `check`.
5. `data.py`: the data swap, narrowed down to single rows.
6. `carry.py`: the carry swap.
7. `system.py`: the config and code swaps, narrowed down to single keys and functions.

`production/reconciliation` runs the experiments, and finds `missing_output` itself.
docs/operations.md tells users what to do about each cause. To add a cause, name it in
`findings.py`, record it from an experiment, and give it its wording in `production/report`.
"""
