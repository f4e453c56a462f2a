"""Programs of the system that some tests need."""

import shutil
import subprocess

import pytest

from tests.support.brokers import PATIENCE_S


def run_tool(name, *arguments, stdin=None):
    """All that it prints, if it succeeds. The test is skipped where it is not installed."""
    program = shutil.which(name) or pytest.skip(f"{name} is not installed")
    done = subprocess.run(
        [program, *arguments], input=stdin, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr
