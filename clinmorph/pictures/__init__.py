"""Drawing and HTML, which every page shares."""
