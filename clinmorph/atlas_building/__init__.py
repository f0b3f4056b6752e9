"""`clinmorph atlas build`, and the commands that made the shipped links and lobes."""
