"""The fields of the panels, and the calls that they state."""
