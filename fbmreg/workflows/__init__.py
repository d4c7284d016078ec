"""One function for each command: the only code that joins files to the mathematics."""
