"""The model registry: fits and model versions in MLflow, and which version is the champion.

The champion is the version that production publishes with. Start with client.py, which talks to
MLflow. bundle.py has the files that a version consists of, and libraries.py finds the versions of
the libraries that it was fitted with.
"""
