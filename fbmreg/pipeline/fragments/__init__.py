"""MLfBm's fragments: a mapping that is good to a pixel in, one that fits most of the ground to a small fraction out.

Start with `ways.best_way`. For each way of matching, `refine` alternates matching and fitting, and `adaptive_sampling`
chooses where further fragments go. The other ways are `witnesses` of the best one's error. Between sensors that are too
unlike for the dense score, `elsewhere` looks for the ground of the fragments that failed.
"""
