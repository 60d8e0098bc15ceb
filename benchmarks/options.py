"""The command line of a calibration."""

import argparse


def options(description: str | None, cells: int, **more: int | str) -> dict:
    parser = argparse.ArgumentParser(description=description)
    for name, default in (("cells", cells), ("seed", 0), ("processes", 2), *more.items()):
        parser.add_argument(f"--{name}", type=type(default), default=default)
    return vars(parser.parse_args())
