"""HTML pages: records and images in, the text of a self-contained page out. Nothing here opens a user's file.

Start with `page` for a solution, `refusal` for a refused pair, and `index` for a batch. The other modules work out
the figures, which the Jinja templates draw as inline SVG.
"""
