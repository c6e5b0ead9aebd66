"""Raw frames in; spectra and images out."""
