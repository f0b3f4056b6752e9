"""Seconds by stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Add the block's wall-clock time to `seconds[stage]`, less what stages inside it have claimed."""
    started, claimed = time.perf_counter(), sum(seconds.values())
    yield
    inner = sum(seconds.values()) - claimed
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - started - inner
