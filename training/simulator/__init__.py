"""Random scenes, optics and cameras, for planes and for stacks. No image is ever read."""
