"""Scenarios: the course, vehicles, conditions and rules of a flight, their YAML files, and the policy's briefing."""
