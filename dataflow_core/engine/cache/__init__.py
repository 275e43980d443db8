"""The cache, which keeps each node's result on each tile, and its fits, on disk.

Start at `node_cache.py`, which makes the keys and looks them up. `identity.py` digests a node's
code, settings and state for those keys and says whether it may be cached, `dependencies.py` digests
what it declares, `store.py` is the folder, and `block_codec.py` turns results into bytes.
"""
