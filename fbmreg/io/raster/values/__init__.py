"""What a band's values are: a `band_sample` in, and how they may be matched and resampled out.

Start with `fill`, which decides which values are nodata, and `collar`, which says where. `classes`, `flags` and
`wrapping` tell values that must not be mixed, and `kinds` tells radar and heights.
"""
