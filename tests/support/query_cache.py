"""Memoizes DuckDB queries: most tests modify the same small plant, so most of their queries are identical.

Subprocesses, and tests that request the `uncached_queries` fixture, bypass the cache.
"""

import copy
import functools
import hashlib
import pickle


def memoize_query(query_function):
    cache = {}

    @functools.wraps(query_function)
    def run_cached_query(*arguments, **keyword_arguments):
        key = hashlib.blake2b(pickle.dumps((arguments, keyword_arguments))).digest()
        if key not in cache:
            cache[key] = query_function(*arguments, **keyword_arguments)
        return copy.deepcopy(cache[key])

    return run_cached_query
