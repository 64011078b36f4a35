"""Obstacles: their settings, their geometry, their placement on a course, and checks that they can be passed.

`settings` are turned into records (`solids`) by `placing`, and `layout` collects all that is known before a flight.
`bvh` searches the records, `validation` checks them, and `adaptation` changes a formation to fit between them.
"""
