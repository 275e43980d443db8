"""Compiled array code, whose bits never depend on where a tile begins or ends.

Arrays are (entities, bars). The order of operations depends only on the position inside a window.
`formula`, `sliding`, `programs` and `buffers` are plain Python. The other modules load numba, so
they are imported when they are first used.
"""
