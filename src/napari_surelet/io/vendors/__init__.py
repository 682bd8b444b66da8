"""The formats of microscope makers, each read through an optional library."""
