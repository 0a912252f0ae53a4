"""This package holds every use of JAX's internals, which may change in any release of JAX.

Each use is tried first (`probe.py`), and has a fallback that is correct but slower.
"""
