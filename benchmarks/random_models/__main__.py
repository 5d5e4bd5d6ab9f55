"""Judge the models of a range of seeds, as the suite `claims` does for all of its own."""

import argparse

from benchmarks.suites.claims import survey

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_models", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="how many models")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    arguments = parser.parse_args()
    survey(range(arguments.first, arguments.first + arguments.count), arguments.workers)
