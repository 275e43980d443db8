"""The two demos, which both forecast airport temperatures from weather recorded in 2013.

Start with `walkthrough.py`, which is `dataflow demo`: it replays two days, with the data that
`feed.py` releases as it arrived, and draws a forecast with `band_chart.py`. `shifted_system.py` is
what `dataflow up` runs when it is given no system: the same data, shifted to the present.
"""
