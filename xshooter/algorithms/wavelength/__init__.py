"""Where each wavelength falls: arc lines, the map, and flexure."""
