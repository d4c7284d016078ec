"""One pair, in memory: two scenes in, a `Registration` out, and the motion if it is asked for. No file is written.

Start with `register_pair`, which takes five steps, whatever the command:

1. `locate` finds the moving image to about a pixel.
2. MLfBm's `fragments` are matched, in all the `bands` that help, and `measure` then looks at all the ground with the
   `dense` score. `conclusion` runs the steps from there on.
3. `still_ground` chooses the datum, and for `track` takes the satellite's stripes out of the `striped_field`.
4. `fit` gives the mapping of that ground, and `claim` its error.
5. `verdict` accepts or refuses, with `advice`, and `warnings` says what the one claimed figure hides.

`motion` then gives what moved. `locate.search` and `fragments.refine` take any `Image`, so they work on arrays too.
"""
