"""When things happen in a run: the timeline, the descent, and whether a rebuild repays."""
