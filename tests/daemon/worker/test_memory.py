"""What a worker has finished with is freed, though it makes few Python objects."""

from contextlib import closing
from functools import partial

import pytest

from gridrisk_shared.child_process import ChildProcess

# A child cannot import a test module, so its requests are text.
SETUP = """
import gc, weakref
from gridrisk_shared import child_process

class Model:
    pass

def drop_a_model():
    gc.set_threshold(10**9)
    child_process._BETWEEN_COLLECTIONS_S = 0
    model = Model()
    model.itself = model
    return weakref.ref(model)
"""


@pytest.mark.slow
def test_a_model_that_refers_to_itself_is_freed_between_requests():
    with closing(ChildProcess()) as child:
        try:
            child.set_up(dict)()
            child.submit(partial(exec, f"{SETUP}\ndropped = drop_a_model()\nassert dropped()"))()
            assert child.submit(partial(eval, "dropped() is None"))()
        finally:
            child.kill()
