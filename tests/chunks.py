"""Makes a few hundred rows count as many, so that tests take the way of millions."""

import pytest

from torchfb.linear._api import svm
from torchfb.linear._general import chunked
from torchfb.linear._rows import lazy

LIMITS = [
    (lazy, "MANY_ENTRIES", 1),
    (lazy, "MANY_ROWS", 100),
    (lazy, "_KEPT", 1000),
    (chunked, "MANY_ROWS", 100),
    (chunked, "_LEAST_ROWS", 256),
    (chunked, "_ENTRIES", 1),
    (svm, "MOST_NEWTON_ROWS", 100),
]


def in_chunks(run):
    """What ``run`` returns with those limits. It must have passed over its rows in chunks."""
    passes, sweep = [], chunked.ChunkedLoss.sweep

    def counted(*arguments, **options):
        passes.append(1)
        return sweep(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        for limit in [*LIMITS, (chunked.ChunkedLoss, "sweep", counted)]:
            patch.setattr(*limit)
        result = run()
    assert passes
    return result
