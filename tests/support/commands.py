"""gridhelm commands as separate processes."""

import json
import subprocess
import sys
from contextlib import contextmanager

from tests.support.brokers import PATIENCE_S


@contextmanager
def started(*arguments, **options):
    """Standard output is a pipe of text. A process that is still running at the end is stopped."""
    command = [sys.executable, "-m", "gridhelm", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE_S)
            finally:
                process.kill()


def json_result(process, status=0, timeout_s=PATIENCE_S):
    output, _ = process.communicate(timeout=timeout_s)
    assert process.returncode == status, output
    return json.loads(output)
