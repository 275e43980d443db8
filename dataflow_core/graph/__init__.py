"""The stream frame, the node contract, the graph and its config."""
