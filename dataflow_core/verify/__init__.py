"""Checking a graph's nodes, comparing two runs, and finding why they differ."""
