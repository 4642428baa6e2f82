"""``jaxwowa eval``: one value for each row of a file."""

import sys
from argparse import Namespace
from itertools import islice

import numpy as np

import jaxwowa as jw

from . import inputs
from .output import Exit, check_targets, csv_writer, print_json, save, tell


def run(options: Namespace) -> int:
    """Evaluate the file, and print or save the values."""
    check_targets([options.output], [options.file, options.w, options.p], options.force)
    table = inputs.read_file(options)
    if options.by_column:
        y, labels, vectors, outcomes = table.values.T, {"name": table.names}, "column", "rows"
    else:
        y, labels, vectors, outcomes = table.values, table.labels, "row", "columns"
        if table.p is not None:
            raise ValueError(
                f"--p {options.p} is a column, so it weighs rows, but eval averages across each "
                "row; pass --by-column to average down each column"
            )
        if y.shape[1] == 1 < len(y):
            tell("each row has one outcome; pass --by-column to average down the column")
    p = inputs.importance(options.p, table, y.shape[1], outcomes)
    w, p, signed = inputs.weights(options, p, y.shape[1], "upper")

    values = jw.stream(lambda rows: jw.wowa(np.asarray(rows, float), w, p, signed=signed), y)
    if (undefined := np.flatnonzero(~np.isfinite(values))).size:
        tell(
            f"{undefined.size} value(s) are not finite, the first for {vectors} "
            f"{undefined[0] + 1}: look there for NaN or an infinity"
        )

    saved = False
    if options.output is not None:
        rows = zip(*labels.values(), map(float, values), strict=True)
        saved = save(options.output, csv_writer([*labels, "wowa"], rows), options.force)
    if options.json:
        print_json({"values": values})
    elif not saved:
        lines = (f"{value:.15g}\n" for value in map(float, values))
        if options.by_column:
            lines = (f"{name}\t{line}" for name, line in zip(table.names, lines, strict=True))
        while block := "".join(islice(lines, 10_000)):  # few writes, even when unbuffered
            sys.stdout.write(block)
    return Exit.DONE if saved or options.output is None else Exit.FAILED
