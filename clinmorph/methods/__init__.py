"""The table of methods, and one module or package a method."""
