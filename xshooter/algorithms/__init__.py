"""The numerics of each step: arrays in, arrays out. Wavelengths are in Angstrom, in air."""
