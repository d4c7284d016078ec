"""One public function for each command: paths and options in, files on disk and a record out.

Each opens its inputs as `scenes`, runs the `pipeline`, and writes the outputs. Start with `register`. The parts of
`batch` are in `batching`. A new format of `fbmreg export` is chosen in `export`, and written by `io.outputs`.
"""
