"""Seeded damage to a file's bytes."""

import os
import random

_PIECES = [b"", *(bytes([c]) for c in b',;."\n\t #-e019[]{}'), b"1e308", b"nan", b"null", b"\xff"]


def mutants(data, count, text=True):
    """Text gains and loses pieces; a binary file keeps its length, so that its offsets hold."""
    rng = random.Random(0)
    for _ in range(count * int(os.environ.get("DCP_MUTATION_FACTOR", "1"))):
        mutant = bytearray(data)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(mutant))
            if text:
                mutant[at : at + rng.randint(0, 2)] = rng.choice(_PIECES)
            else:
                mutant[at] = rng.randrange(256)
        yield bytes(mutant)
