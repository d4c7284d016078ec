"""The coarse stage: from the headers to a mapping that is good to about a pixel."""
