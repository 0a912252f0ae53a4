"""All that rests on JAX's internals. Each use is probed, and has a correct but slower fallback."""
