import os
import sys
from pathlib import Path

import pytest


@pytest.fixture
def environment():
    """One in which `python` and the ledger's commands are those under test, and loopback needs no
    proxy.
    """
    return os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "no_proxy": "*",
    }
