"""Many dates of one place: their scenes in; each one's registration, or the motion of the ground through time, out.

Start with `planning`, which chooses the pairs and their settings. The pipeline registers each pair, and `network`
adjusts them. `placing` reads one scene's place from that, and `joint_registration` makes its result.

For motion, `following` reads the tracked pairs along the ground's own path, and `inversion` closes their loops.
`history` then takes the still ground from `fbmreg.datum`, removes stripes, and adds the mean `velocity`. `cells` and
`summary` give what users take away.
"""
