"""TIFF and its dialects: OME, ImageJ, Micro-Manager, ScanImage, MetaMorph and Zeiss LSM."""
