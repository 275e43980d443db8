"""Execute the planner's tiles as a graph of tasks, on threads, processes or a Dask cluster.

Start at `run.py`. `task_builder.py` turns the planner's decisions into tasks, one for each node,
tile and group of entities. `task_graph.py` holds them so that equal work appears once,
`executors.py` schedules them, and `worker_tasks.py` is what a worker does for each.
"""
