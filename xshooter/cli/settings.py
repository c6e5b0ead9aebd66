"""Print every setting with its meaning and default, as a file to start from."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "Save it, edit it, and give it to `xshooter reduce --settings`."


def run(args: Namespace) -> int:
    from xshooter.reduction.settings import describe_settings

    print(describe_settings())
    return 0
