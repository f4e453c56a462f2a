"""Speed and memory, each beside a peer or a limit measured in the same run."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
