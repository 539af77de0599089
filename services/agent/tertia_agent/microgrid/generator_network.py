"""The generator of the paper's GAN. A trained one is drawn from with numpy alone."""

import io
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError

Array: TypeAlias = Any
"""Of numpy or of JAX."""

VERSION = 1
NOISE, HOURS, KERNEL, LEAK = 10, 24, 5, 0.3
KERNELS = {
    "dense": (NOISE, 1536),
    "wide": (256, KERNEL, 128),
    "narrow": (128, KERNEL, 64),
    "out": (64, KERNEL, 1),
}
NORMALISED = {"dense": 1536, "wide": 128, "narrow": 64}
SHAPES = KERNELS | {f"{layer}_{part}": (n,) for layer, n in NORMALISED.items() for part in ("scale", "shift")}
_MAX_BYTES = 8 << 20


def leaky(x: Array) -> Array:
    return x * (LEAK + (1 - LEAK) * (x > 0).astype(x.dtype))


def taps(length: int, stride: int) -> Array:
    """Marks the input under each tap of a padded convolution: outputs × taps × inputs.

    With it a convolution and its transpose are products of matrices, which is what a CPU is best at.
    """
    inputs = stride * np.arange(length // stride)[:, None] + np.arange(KERNEL) - (KERNEL - stride) // 2
    return (inputs[:, :, None] == np.arange(length)).astype(np.float32)


def generate(
    xp: Any, weights: Mapping[str, Array], noise: Array, standardise: Callable[[str, Array], Array]
) -> Array:
    """Days × 24 values from −1 to 1. `xp` is numpy or jax.numpy."""

    def activate(layer: str, x: Array) -> Array:
        return leaky(standardise(layer, x) * weights[f"{layer}_scale"] + weights[f"{layer}_shift"])

    def transposed_convolution(layer: str, x: Array, stride: int) -> Array:
        spread = xp.tensordot(x, weights[layer], 1)
        return xp.einsum("bikc,iko->boc", spread, taps(stride * x.shape[1], stride), optimize=True)

    x = activate("dense", noise @ weights["dense"]).reshape(-1, 6, 256)
    x = activate("wide", transposed_convolution("wide", x, 1))
    x = activate("narrow", transposed_convolution("narrow", x, 2))
    return xp.tanh(transposed_convolution("out", x, 2))[:, :, 0]


@dataclass(frozen=True, eq=False)
class GeneratorNetwork:
    """A trained generative network that draws days of production."""

    weights: dict[str, Array]
    """The statistics of batch normalisation are folded into the scales and shifts."""

    def days(self, count: int, seed: int) -> Floats:
        """Days × 24 hours, as shares of the peak."""
        noise = np.random.default_rng(seed).standard_normal((count, NOISE))
        shares: Floats = (generate(np, self.weights, noise, lambda _, x: x) + 1) / 2
        return shares

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, tertia_gan=VERSION, **self.weights)
        return file.getvalue()

    @classmethod
    def load(cls, path: Path) -> "GeneratorNetwork":
        foreign = InputError(f"{path}: is not a model that `tertia scenarios train` wrote")
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                    raise foreign
            with np.load(path, allow_pickle=False) as arrays:
                if (version := int(arrays["tertia_gan"])) != VERSION:
                    raise InputError(f"{path}: has version {version}, but this Tertia reads {VERSION}")
                weights = {name: arrays[name].astype(np.float32) for name in SHAPES}
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        except (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError):
            raise foreign from None
        if any(each.shape != SHAPES[name] or not np.isfinite(each).all() for name, each in weights.items()):
            raise foreign
        return cls(weights)
