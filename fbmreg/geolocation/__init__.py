"""A product's own error: two scenes in; how far off its headers put the ground, in metres, out. No file is written.

An error is where the product puts the ground, less where the reference has it. Start with `assess_pair`. It runs the
pair's pipeline, and builds the `field` of errors from the fitted mapping, from the product's `seams`, and from the
stripes that its `profiles` show. `figures` gives that field's statistics, and how far our own `uncertainty` moves them.
"""
