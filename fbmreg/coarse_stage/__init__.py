"""The coarse stage (§4.2): two images and their headers' mapping in, a mapping good to about a pixel out.

Start with `locate`. It takes proposals from the header, from key points (`features`) and from an `area_search`, until
one passes the `check` against chance. `ambiguity` then looks for other mappings that fit as well. `wide_search` finds
single patches far from a mapping, after the fine stage has failed on them.
"""
