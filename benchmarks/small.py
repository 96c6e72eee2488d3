"""Time small and purely conic models, on which there is nothing to gain, against Clarabel.

Both run at their default settings, each in a process of its own.
"""

from benchmarks import cli
from benchmarks.measure import Case
from benchmarks.models.small import SMALL
from benchmarks.versus import against_clarabel, table


def main() -> None:
    arguments = cli.parser(__doc__, SMALL).parse_args()
    results = [against_clarabel(case) for case in cli.cases(arguments, Case)]
    cli.finish(arguments, table(results), results)


if __name__ == "__main__":
    main()
