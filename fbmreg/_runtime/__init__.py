"""How the program runs, apart from what it computes.

`compiled` builds and caches numba kernels, `workers` runs tasks on threads, and `startup` tunes our own processes.
"""
