"""These modules steer XLA towards quick code for a CPU.

They use JAX's internals, so they are imported only where `optional.has_internals` allows.
"""
