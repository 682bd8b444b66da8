"""The brightest stars of a plane, restored as points."""
