"""From ADU to flat-fielded electrons: bias, pick-up, cosmic rays, bad pixels, scattered light and flats."""
