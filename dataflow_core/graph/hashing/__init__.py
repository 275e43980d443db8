"""Content hashes of data and of users' code, which caches and change detection build on.

Start with `Digest` in fingerprint.py, which takes values apart. bytecode.py finds the names that a
function uses, and reach.py what they stand for. patches.py adds accessors and the like.
purity.py then judges, by allow_list.py, whether the digest covers all that the code depends on. Of
the rest of `graph`, this package may import only `data`.
"""
