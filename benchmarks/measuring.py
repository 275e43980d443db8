"""The functions with which the benchmarks measure time and memory."""

import json
import resource
import statistics
import subprocess
import sys
import time


def peak_megabytes():
    """Return this process's own peak memory. `getrusage` would also count its parent's."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(script, *arguments, python=sys.executable):
    """Run a script in a new process, and return its last line of output, parsed as JSON."""
    command = [python, script, *map(str, arguments)]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(works, rounds=5):
    """Return the median seconds of each named function.

    They take turns, so that a noisy spell hits all alike. An untimed run precedes each timed one:
    a virtual machine takes back memory that lay free for a second or two, and touching it again
    then costs ten times as much. That would time the allocators, and the order of the turns.
    """
    times = {name: [] for name in works}
    for _ in range(rounds):
        for name, work in works.items():
            work()
            times[name].append(seconds(work))
    return {name: statistics.median(each) for name, each in times.items()}
