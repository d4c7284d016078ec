"""The parts of `batch`: a list of scenes in, a folder and a row of the summary for each out.

Start with `task`, which registers one scene. `processes` and `cluster` run tasks on this machine or on Dask. `folders`
and `fingerprints` let a second run skip what is finished.
"""
