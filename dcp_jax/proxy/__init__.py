"""Trained proxies, and the baseline of solved duals used as cuts."""

from dcp_jax.proxy.cuts import Cuts
from dcp_jax.proxy.proxy import Proxy, load_proxy
from dcp_jax.xla.cache import enable_compilation_cache

__all__ = ["Cuts", "Proxy", "enable_compilation_cache", "load_proxy"]
