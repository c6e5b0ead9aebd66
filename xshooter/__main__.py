"""`python -m xshooter` is the `xshooter` command."""

from xshooter.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
