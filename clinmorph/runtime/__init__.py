"""Threads, timing and progress: what any layer may use."""
