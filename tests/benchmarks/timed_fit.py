"""Fit one pickled case, and print what it took. It runs under any release, so it is a script.

Its arguments are the case's file, the least CPU seconds to spend on repeats, and the files of any
small cases that load the kernels first.
"""

import json
import logging
import pickle
import statistics
import sys
import time
import warnings
from pathlib import Path

import jmsim


def fit(case):
    data, subjects, keys = case
    return jmsim.JointModel(data, subjects, **keys).fit(threads=1, progress=False)


def main(file, least, *small):
    logging.getLogger("jmsim").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for other in small:
        fit(pickle.loads(Path(other).read_bytes()))
    case = pickle.loads(Path(file).read_bytes())
    times = []
    while not times or sum(times) < float(least):
        started = time.process_time()
        found = fit(case)
        times.append(time.process_time() - started)
    assert found.converged
    seconds = statistics.median(times)
    print(json.dumps({"s": seconds, "params": dict(found.params), "bse": dict(found.bse)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
