"""The command line of a calibration."""

import argparse


def options(description: str | None, cells: int, **more: int) -> dict:
    parser = argparse.ArgumentParser(description=description)
    for name, default in (("cells", cells), ("seed", 0), ("processes", 2), *more.items()):
        parser.add_argument(f"--{name}", type=int, default=default)
    return vars(parser.parse_args())
