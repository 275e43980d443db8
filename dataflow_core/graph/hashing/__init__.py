"""Content hashes of data and of users' code, which caches and change detection build on.

Start with `fingerprint` in fingerprint.py. It asks bytecode.py what a function refers to. Of the
rest of `graph`, this package may import only `data`.
"""
