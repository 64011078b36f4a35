"""Readers of path files: text tables, lists of gates, GPX and MAVLink missions. Each returns a `ParsedPath`.

An error message from these modules has no subject ("has no x and y ..."), because the caller puts the file's name
first.
"""
