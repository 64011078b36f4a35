"""Scoring flights from their logs, such as those of real drones or of another simulator.

`scoring` runs the steps in order: `formats` reads the files, `preprocessing` cleans the tracks and transforms them to
the course's frame, `departure` finds the start, `flight` smooths and evaluates the flight, and `validation` checks that
the log matches the course. If it does not, `registration` searches for options that would make it match.
"""
