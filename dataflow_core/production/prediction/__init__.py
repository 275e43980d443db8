"""The job `predict`, which publishes each due bar once, from what was known at its decision time.

One call goes through these files, in this order:

1. `predict_job.py`: `predict` opens the job and loads the champion.
2. `publisher.py`: `Publisher.publish` leads through the remaining steps, and ends each run by
   writing it to the ledger in one transaction.
3. `due_bars.py`: finds the due bars, and whether each is live, a backfill or a replay.
4. `decisions.py`: reads the source rows, computes each bar from them, and stores them as captures.
5. `carries.py`: only for nodes with a carry, such as a running sum: goes on from their checkpoint.
6. `sinks.py`: hands the published bars to the graph's sinks.

`daemon.py` is `dataflow live`, which calls the same `Publisher` in a loop.

A bar's decision time is the moment at which it is complete, plus the embargo. An output group is
a `Plan` of the outputs that share a grid, whose bars are published together. A bar is given as
its position on that grid, and a time in nanoseconds.
"""
