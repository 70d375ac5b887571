"""`python warm_dvc.py ARGS...` is `dvc ARGS...`, with the libraries imported once for all stages.

Each stage is still a process of its own, which imports the working folder's package anew. It is
forked from one that holds the libraries, whose import is half the time of a small pipeline.
"""

import multiprocessing
import runpy
import sys
from unittest.mock import patch

LIBRARIES = [
    *("joblib", "librosa.filters", "pandas", "scipy.signal", "sklearn.kernel_approximation"),
    *("sklearn.linear_model", "sklearn.model_selection", "sklearn.pipeline", "sklearn.svm"),
]


def run_module(module, *arguments):
    sys.path[0], sys.argv[1:] = "", arguments
    runpy.run_module(module, run_name="__main__")


def run_stage(executable, command, **_):
    words = command.removeprefix("python -m ").split()
    process = multiprocessing.Process(target=run_module, args=words)
    process.start()
    process.join()
    assert process.exitcode == 0, command


if __name__ == "__main__":
    from dvc.cli import main

    multiprocessing.set_start_method("forkserver")
    multiprocessing.set_forkserver_preload(LIBRARIES)
    with patch("dvc.stage.run._run", run_stage):
        sys.exit(main(sys.argv[1:]))
