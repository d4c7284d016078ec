"""The parts of `batch`: its list, its folders, one scene's task, where tasks run, and its summary."""
