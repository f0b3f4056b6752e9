"""How a job reports its stage, and the fraction of it that is done."""

from collections.abc import Callable

Progress = Callable[[str, float], None]


def no_progress(stage: str, fraction: float) -> None:
    """Show nothing."""
