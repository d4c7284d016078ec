"""The fine stage: from a coarse mapping to tie points."""
