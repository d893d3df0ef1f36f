"""Schedules: when a run of any strategy is over, and what comes next."""
