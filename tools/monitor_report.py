#!/usr/bin/env python3
"""Write the HTML report on an archive. It takes the arguments of `xshooter report`."""

import sys

from xshooter.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["report", *sys.argv[1:]]))
