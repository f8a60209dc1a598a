"""Which device does what. Work that is done step by step stays on a CPU, and only a wide batch goes to an accelerator.

JAX's default device is local to a thread, and `jax.default_backend` ignores it. So ask here, and not there.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import jax

from .unstable import chosen_device


@cache
def _devices_of(platform: str | None) -> list[Any]:
    """None is JAX's default platform. One that `JAX_PLATFORMS` leaves out has no devices."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        if platform != "cpu":
            raise
        return []


def default_devices() -> list[Any]:
    """The one that `jax.default_device` names, or else all of the default platform."""
    chosen = chosen_device()
    return _devices_of(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def on_accelerator() -> bool:
    return is_accelerator(default_devices()[0])


def on_the_cpu() -> AbstractContextManager:
    """Makes a CPU the default device, if JAX may use one. An array that is committed to another device stays there."""
    if on_accelerator() and (cpus := _devices_of("cpu")):
        return jax.default_device(cpus[0])
    return nullcontext()
