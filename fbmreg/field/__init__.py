"""MLfBm's likelihood at every pixel: two images and a mapping in, each pixel's score, information and likeness out.

Near the right mapping the score is linear in the displacement, and the conditionals of all pixels are nearly one
filter. `filters` derives that filter from the pair's texture, blur and noise, and `whitening` applies it. `score`
compares the two whitened images at given positions, through the interpolation of `spline`. `spectral_lines` takes a
sensor's stripes out. Start reading at `dense`, which joins these.
"""
