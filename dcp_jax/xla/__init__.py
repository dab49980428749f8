"""Machinery that makes JAX programs compile and run quickly. It knows nothing of power grids."""
