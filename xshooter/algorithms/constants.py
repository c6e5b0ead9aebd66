"""Numbers that the steps share."""

SIGMA_PER_MAD = 1.4826  # of normal noise: its standard deviation over its median absolute deviation
FWHM_PER_SIGMA = 2.355  # of a Gaussian
SECONDS_PER_DAY = 86400
TINY = 1e-30  # keeps a divisor above 0: far below any count or weight, and still within float32
TINY_DOUBLE = 1e-300  # the same in float64, where the divisor has no natural scale
