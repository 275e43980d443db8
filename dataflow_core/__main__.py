"""Run the `dataflow` command as `python -m dataflow_core`."""

from dataflow_core.cli import main

if __name__ == "__main__":
    main()
