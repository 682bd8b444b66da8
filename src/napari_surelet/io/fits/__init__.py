"""FITS, with the extensions that pipelines put beside an image."""
