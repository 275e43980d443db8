"""`python -m dataflow_core` is the `dataflow` command."""

from dataflow_core.cli import main

if __name__ == "__main__":
    main()
