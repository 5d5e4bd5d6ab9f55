"""The KKT system, and Newton steps on its faces. Engines, verdict and sensitivities share them."""

from typing import Any

from .._moved import moved


def __getattr__(name: str) -> Any:
    return moved(__name__, name)
