"""The bits of a quality array. 0 is a pixel to trust."""

from enum import IntFlag


class Quality(IntFlag):
    NO_DATA = 1  # off the slit or the chip, or too little of the source left to measure
    BAD_PIXEL = 2
    COSMIC_RAY = 4
    SATURATED = 8
    UNCALIBRATED = 16  # the standard star did not constrain the sensitivity here
    OPAQUE = 32  # after the telluric correction: the air let too little through
