"""Models of the correction, their robust fit, and its uncertainty."""
