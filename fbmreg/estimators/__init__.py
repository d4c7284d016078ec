"""Estimators of the shift, rotation and scale between two fragments."""
