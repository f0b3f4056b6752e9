"""The experiments of the papers that clinmorph implements."""
