"""XISF 1.0, PixInsight's format."""
