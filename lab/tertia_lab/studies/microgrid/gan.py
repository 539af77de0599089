"""Training the paper's GAN, section V-A, with JAX. Nothing else imports JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from tertia_agent.microgrid.generator_network import (
    KERNEL,
    NOISE,
    SHAPES,
    Array,
    GeneratorNetwork,
    generate,
    leaky,
    taps,
)
from tertia_shared.core.arrays import Floats

Weights: TypeAlias = dict[str, Array]

DISCRIMINATOR_SHAPES = {
    "first": (KERNEL, 1, 64),
    "first_shift": (64,),
    "second": (KERNEL, 64, 128),
    "second_shift": (128,),
    "verdict": (6 * 128, 1),
    "verdict_shift": (1,),
}
BATCH = 32
DROPOUT = 0.3
LEARNING_RATE, MOMENTUM, MEMORY = 3e-4, 0.5, 0.999
AVERAGING = 0.99
"""The generator that is kept is a moving average: the two networks circle around their equilibrium."""
_CALIBRATION_DAYS = 2048
_VARIANCE_FLOOR = 1e-3


class _Adam(NamedTuple):
    """A network's weights, with the running moments of the Adam optimiser."""

    weights: Weights
    mean: Weights
    square: Weights

    def step(self, gradient: Weights, count: Array) -> "_Adam":
        mean, square = _blend(self.mean, gradient, MOMENTUM), jax.tree.map(jnp.square, gradient)
        square = _blend(self.square, square, MEMORY)
        rate = LEARNING_RATE * jnp.sqrt(1 - MEMORY**count) / (1 - MOMENTUM**count)
        moved = jax.tree.map(lambda w, m, s: w - rate * m / (jnp.sqrt(s) + 1e-7), self.weights, mean, square)
        return _Adam(moved, mean, square)


def train(shares: Floats, epochs: int, seed: int, on_epoch: Callable[[], None]) -> GeneratorNetwork:
    """`shares` is days × 24 hours, from 0 to 1."""
    random, days = np.random.default_rng(seed), (2 * shares - 1).astype(np.float32)
    generator, discriminator = _untrained(SHAPES, random), _untrained(DISCRIMINATOR_SHAPES, random)
    average, batches = generator.weights, -(-len(days) // BATCH)
    for epoch in range(epochs):
        order = np.resize(random.permutation(len(days)), (batches, BATCH))
        for number, batch in enumerate(order, start=epoch * batches + 1):
            noise = random.standard_normal((BATCH, NOISE), np.float32)
            # Both of the discriminator's layers have 768 outputs.
            kept = random.random((2, 2 * BATCH, 768), np.float32) >= DROPOUT
            generator, discriminator, average = _step(
                generator, discriminator, average, days[batch], noise, kept, np.float32(number)
            )
        jax.block_until_ready(average)  # type: ignore[no-untyped-call]
        on_epoch()
    return _calibrated({name: np.array(each) for name, each in average.items()}, random)


def _untrained(shapes: dict[str, tuple[int, ...]], random: np.random.Generator) -> _Adam:
    weights = {
        name: random.normal(0, 0.02, shape) if len(shape) > 1 else np.full(shape, name.endswith("_scale"))
        for name, shape in shapes.items()
    }
    zeros = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    return _Adam({name: each.astype(np.float32) for name, each in weights.items()}, zeros, zeros)


def _discriminate(weights: Weights, days: Array, kept: Array) -> Array:
    """The log odds that each day is real."""
    x = days[:, :, None]
    for layer, mask in zip(("first", "second"), kept, strict=True):
        windows = jnp.einsum("bic,oki->bokc", x, taps(x.shape[1], 2))
        x = leaky(jnp.tensordot(windows, weights[layer], 2) + weights[f"{layer}_shift"])
        x = x * mask.reshape(x.shape) / (1 - DROPOUT)
    return (x.reshape(len(x), -1) @ weights["verdict"] + weights["verdict_shift"])[:, 0]


@jax.jit
def _step(
    generator: _Adam,
    discriminator: _Adam,
    average: Weights,
    real: Array,
    noise: Array,
    kept: Array,
    count: Array,
) -> tuple[_Adam, _Adam, Weights]:
    def standardise(_: str, x: Array) -> Array:
        mean, spread = _statistics(x)
        return (x - mean) / spread

    def losses(forger: Weights, judge: Weights) -> tuple[Array, Array]:
        on_real = _discriminate(judge, real, kept[:, :BATCH])
        on_fake = _discriminate(judge, generate(jnp, forger, noise, standardise), kept[:, BATCH:])
        return jax.nn.softplus(-on_fake).mean(), (jax.nn.softplus(-on_real) + jax.nn.softplus(on_fake)).mean()

    gradients = [
        jax.grad(lambda *both, own=own: losses(*both)[own], own)(generator.weights, discriminator.weights)
        for own in (0, 1)
    ]
    generator = generator.step(gradients[0], count)
    average = _blend(average, generator.weights, jnp.minimum(AVERAGING, 1 - 1 / count))
    return generator, discriminator.step(gradients[1], count), average


def _statistics(x: Array) -> tuple[Array, Array]:
    rows = x.reshape(-1, x.shape[-1])
    return rows.mean(axis=0), (rows.var(axis=0) + _VARIANCE_FLOOR) ** 0.5


def _blend(old: Weights, new: Weights, keep: Any) -> Weights:
    return {name: keep * old[name] + (1 - keep) * new[name] for name in old}


def _calibrated(weights: Weights, random: np.random.Generator) -> GeneratorNetwork:
    """Measure the statistics of batch normalisation on one large batch, and fold them in."""

    def fold(layer: str, x: Array) -> Array:
        mean, spread = _statistics(x)
        weights[f"{layer}_scale"] /= spread
        weights[f"{layer}_shift"] -= mean * weights[f"{layer}_scale"]
        return x

    generate(np, weights, random.standard_normal((_CALIBRATION_DAYS, NOISE), np.float32), fold)
    return GeneratorNetwork(weights)
