"""Imaging spectrometers: a mission's files in, a `Product` out.

Each mission has one file. `hdf5` reads the containers of EMIT and PRISMA, and `dlr` what DESIS and EnMAP share.
"""
