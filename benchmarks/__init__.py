"""The commands behind every published figure; they run from a checkout and are not installed."""
