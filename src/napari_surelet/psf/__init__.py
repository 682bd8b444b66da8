"""Models of the point spread function. `families` lists them, and `estimate` fits them."""
