"""Each kernel's arguments as a typed class, in a module for each room of kernels/.

These classes are the one source of truth: `make headers` writes the C++ structs from them.
"""
