"""Spare the steps of one run the part of the model below the first named layer."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Self
from weakref import WeakKeyDictionary

from torch import nn

from torchpc.nn.cutting import Memo

_LOCKS: "WeakKeyDictionary[nn.Module, threading.RLock]" = WeakKeyDictionary()


class Reruns:
    """The passes of one input. A `Memo` patches the model, so threads that use one take turns."""

    def __init__(self, model: nn.Module, *, remember: bool) -> None:
        self.memo = Memo(model)
        self.lock = _LOCKS.setdefault(model, threading.RLock()) if remember else None

    def __enter__(self) -> Self:
        if self.lock:
            self.lock.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        if self.lock:
            self.lock.release()

    def one_pass(self) -> AbstractContextManager[None]:
        """Return the context in which to run the model once."""
        return self.memo.active() if self.lock else nullcontext()
