"""The interpreter runs a plain call in NumPy, and compiles only its kernels.

It reads JAX's intermediate language, so it is imported only where `optional.has_internals` allows.
"""
