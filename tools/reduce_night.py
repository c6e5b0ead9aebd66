#!/usr/bin/env python3
"""Reduce a folder of raw frames. It takes the arguments of `xshooter reduce`."""

import sys

from xshooter.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["reduce", *sys.argv[1:]]))
