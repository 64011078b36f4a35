"""Searches and trainings, which run for minutes and write folders."""
