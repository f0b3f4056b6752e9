"""Patch-based discrete registration (Dalca et al. 2016)."""
