"""The measures, statistics and figures behind `clinmorph evaluate`."""
