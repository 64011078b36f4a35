"""The course: a centre path, formation shapes at key-frames, and one reference path (a lane) for each drone.

This is the paper's reference generation, equations 10 to 13. Start with `course`. Its inputs are defined in `paths` and
`formation`, and `tables` gives kernels access to the result.
"""
