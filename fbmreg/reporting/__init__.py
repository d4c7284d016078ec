"""HTML pages: records and images in, the text of a self-contained page out. Nothing here opens a user's file.

Start with `page` for a solution, `assessment_page` for a product's own error, `refusal` for a refused pair, and `index`
for a batch. The other modules work out the figures, which the Jinja templates draw as inline SVG. A plotting library
would add half a second to every run, or megabytes to every page. `page.js` gives the maps their `frames` and zoom.
"""
