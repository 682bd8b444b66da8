"""Arrays, transforms, filters and compiled loops, which know nothing of PSFs or noise."""
