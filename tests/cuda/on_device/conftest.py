import threading
import time

import pytest
from numba.core.config import ENABLE_CUDASIM as IS_SIMULATED


@pytest.fixture(autouse=True)
def yielding_scheduler(monkeypatch):
    """The simulator polls its threads in a loop that holds the interpreter's lock, which they need."""
    if IS_SIMULATED:
        is_alive = threading.Thread.is_alive
        monkeypatch.setattr(threading.Thread, "is_alive", lambda thread: time.sleep(0) or is_alive(thread))


@pytest.fixture
def sized():
    """Choose between a size for the simulator and one for a card."""
    return lambda simulated, real: simulated if IS_SIMULATED else real
