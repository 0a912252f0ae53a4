"""Files as NumPy arrays. Nothing here imports JAX; `_io` makes matrices of them."""
