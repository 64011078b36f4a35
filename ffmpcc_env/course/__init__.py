"""The course: a centre path, key-framed shapes, and one lane a drone."""
