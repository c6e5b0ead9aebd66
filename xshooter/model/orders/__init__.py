"""From the pixels of an order to its spectrum: the sky, the PSF and the extraction."""
