"""Files: rasters, stage files and tables."""
