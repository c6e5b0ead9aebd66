"""Raw frames and ESO's products in; FITS out."""
