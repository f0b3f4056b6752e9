"""From a recipe's cohorts to batches: `module` plans, `cache` prepares, and `stream` serves."""

from lightning_modules.data.module import CohortDataModule

__all__ = ["CohortDataModule"]
