"""Filters on plain arrays: fine `detail`, the `orientation` of edges, and growing and filling of `masks`."""
