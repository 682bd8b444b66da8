"""Between napari's layers and plain arrays: what a layer states, and results as new layers."""
