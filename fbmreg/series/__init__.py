"""Many dates of one place: their scenes in, each one's registration from a joint adjustment out.

Start with `planning`, which chooses the pairs and their settings. The pipeline registers each pair, and `network`
adjusts them. `placing` reads one scene's place from that, and `joint_registration` makes its result.
"""
