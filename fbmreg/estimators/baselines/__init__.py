"""The estimators that MLfBm is compared with. Each interpolates the reference, and climbs a measure of likeness."""
