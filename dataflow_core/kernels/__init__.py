"""Compiled array code, whose bits never depend on where a tile begins or ends.

Arrays are (entities, bars). A window kernel takes `window - 1` bars of warm-up and leaves them
out of its result. The order of its operations depends only on the position inside the window.

Importing a kernel module loads numba, so nodes import them when they first compute.
"""
