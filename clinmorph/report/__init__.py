"""Internal. Offline HTML reports."""
