"""The description of a problem, and the checks of what a user passes."""
