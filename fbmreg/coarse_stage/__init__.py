"""The coarse stage (§4.2): two images and their headers' mapping in, candidates that are good to about a pixel out.

Start with `locate`. It takes `proposals` from the header, from key points (`features`, `voting`) and from an
`area_search`, and gives each the same `check` by separate `patches`. `ambiguity` looks for other positions that fit as
well. It decides nothing.
"""
