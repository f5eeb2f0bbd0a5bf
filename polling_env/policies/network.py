"""A trained network as a compiled policy. `polling_env.sb3.networks.Tower` is its torch twin."""

from typing import Any, NamedTuple, Self

import numpy as np

from polling_env.actions import SERVE
from polling_env.errors import InputError
from polling_env.files.loading import SystemLike
from polling_env.model.system import PollingSystem
from polling_env.policies.base import Policy
from polling_env.policies.encoding import (
    FIRST_SETUP,
    Encoding,
    action_of,
    allow,
    encode,
    feature_shape,
    must_serve,
    plain_fields,
    shrink,
)
from polling_env.policies.stored import StoredPolicy
from polling_env.simulation.jit import kernel
from polling_env.simulation.streams import scramble

_CHOICE_BITS, _KEY_BITS, _CACHE_SIZE = 10, 52, 2**17
_ENCODING_TYPES = ("f8", "f8", "f4", "?", "?", "?", "i8", "f8", "?", "i8", "i8", "f8")


class Layers(NamedTuple):
    """Each is [inputs + 1, outputs], the bias last. A dense network leaves the last four empty."""

    first: np.ndarray
    second: np.ndarray
    output: np.ndarray
    embed: np.ndarray
    key: np.ndarray
    query: np.ndarray
    score: np.ndarray


class _Memory(NamedTuple):
    encoding: Encoding
    layers: Layers
    # Decisions already made: a state's key and its choice in one word, so threads can share it.
    cache: np.ndarray
    bits_per_queue: int
    clock: np.ndarray  # [1]: the time
    allowed: np.ndarray
    seen: np.ndarray
    features: np.ndarray
    flat_features: np.ndarray  # a view of `features`
    embedded: np.ndarray  # [queue, width]
    summary: np.ndarray  # [2 * width]
    hidden: np.ndarray  # [4, width]
    scores: np.ndarray


@kernel(forceinline=False)
def _apply(layer: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, floor: float) -> None:
    """An affine layer, clipped from below: a floor of 0 is ReLU."""
    size, bias = layer.shape[1], layer[len(inputs)]
    for o in range(size):
        outputs[o] = bias[o]
    for i in range(len(inputs)):
        value, weights = inputs[i], layer[i]
        for o in range(size):
            outputs[o] += value * weights[o]
    for o in range(size):
        outputs[o] = max(outputs[o], np.float32(floor))


@kernel
def _score_choices(memory: _Memory, place: int) -> None:
    layers, embedded, summary = memory.layers, memory.embedded, memory.summary
    first, second, query, mixed = (
        memory.hidden[0],
        memory.hidden[1],
        memory.hidden[2],
        memory.hidden[3],
    )
    count, width = embedded.shape
    shared = len(layers.embed) > 0
    if shared:
        summary[:] = 0
        for j in range(count):
            _apply(layers.embed, memory.features[j], embedded[j], 0.0)
            for h in range(width):
                summary[h] += embedded[j, h] / np.float32(count)
        for h in range(width):
            summary[width + h] = embedded[place, h]
    _apply(layers.first, summary if shared else memory.flat_features, first, 0.0)
    _apply(layers.second, first, second, 0.0)
    _apply(layers.output, second, memory.scores, -np.inf)
    if shared:
        _apply(layers.query, second, query, -np.inf)
        for j in range(count):
            if memory.allowed[FIRST_SETUP + j]:
                _apply(layers.key, embedded[j], mixed, -np.inf)
                score = layers.score[width, 0]
                for h in range(width):
                    score += max(mixed[h] + query[h], np.float32(0)) * layers.score[h, 0]
                memory.scores[FIRST_SETUP + j] = score


@kernel(forceinline=False)
def _choose(memory: _Memory, lengths: np.ndarray, place: int) -> int:
    allow(memory.encoding, lengths, place, memory.allowed)
    shrink(memory.encoding, lengths, memory.seen)
    encode(memory.encoding, memory.seen, place, memory.clock[0], memory.features)
    _score_choices(memory, place)
    best = -1
    for choice in range(len(memory.allowed)):
        if memory.allowed[choice] and (best < 0 or memory.scores[choice] > memory.scores[best]):
            best = choice
    return best


@kernel
def _network(memory: _Memory, lengths: np.ndarray, place: int) -> int:
    if must_serve(memory.encoding, lengths, place):
        return action_of(SERVE, place)
    key, overflow = place + 1, len(memory.encoding.period)  # a phase fits in no key
    for length in lengths:
        key = key << memory.bits_per_queue | length
        overflow |= length >> memory.bits_per_queue
    slot = scramble(np.uint64(key)) % np.uint64(_CACHE_SIZE)
    entry = memory.cache[slot]
    if overflow == 0 and entry >> _CHOICE_BITS == key:
        return action_of(entry & (2**_CHOICE_BITS - 1), place)
    choice = _choose(memory, lengths, place)
    if overflow == 0:
        memory.cache[slot] = key << _CHOICE_BITS | choice
    return action_of(choice, place)


@kernel
def _note_time(memory: _Memory, time: float) -> None:
    memory.clock[0] = time


class NetworkPolicy(StoredPolicy):
    """The greedy policy of a trained network, with its input scaling."""

    kind = "network"
    decide = staticmethod(_network)
    note_time = staticmethod(_note_time)

    def __init__(self, system: SystemLike, encoding: Encoding, layers: Layers) -> None:
        super().__init__(system)
        self._encoding = Encoding(*map(np.ascontiguousarray, encoding, _ENCODING_TYPES))
        self.layers = Layers(*(np.array(layer, np.float32, order="C") for layer in layers))
        self._check_shapes()
        self._cache = np.zeros(_CACHE_SIZE, np.int64)
        self._time: float | None = None

    def set_time(self, time: float) -> None:
        """Give the env's `info["time"]` before each call, if arrival rates vary with time."""
        self._time = time
        for memory in self._memories.values():
            memory.clock[0] = time

    def stationary_view(self) -> Policy | None:
        """None if the network reads the phase."""
        return None if len(self._encoding.period) else self

    def _act(self, observation: np.ndarray, row: int) -> int:
        if len(self._encoding.period) and self._time is None:
            raise InputError("this network reads the phase: call set_time(info['time']) first")
        return super()._act(observation, row)

    def _check_shapes(self) -> None:
        """The kernel checks no index, so a damaged file must not get this far."""
        count, traits = self.system.num_queues, self._encoding.traits.shape[-1]
        inputs, width = feature_shape(self._encoding)[1], self.layers.second.shape[-1]
        square = (width + 1, width)
        if len(self.layers.embed):
            layers = [(2 * width + 1, width), square, (width + 1, FIRST_SETUP)]
            layers += [(inputs + 1, width), square, square, (width + 1, 1)]
        else:
            layers = [(count * inputs + 1, width), square, (width + 1, FIRST_SETUP + count)]
            layers += [(0, 0)] * 4
        each, pairs = (count,), (count, count)
        encoding = [each, each, (*pairs, traits), each, pairs, pairs, each, each, pairs, pairs]
        encoding += [each, (min(self._encoding.period.size, 1),)]
        arrays = self._encoding._asdict() | self.layers._asdict()
        for (name, array), shape in zip(arrays.items(), [*encoding, *layers], strict=True):
            if array.shape != shape or not np.isfinite(array).all():
                raise InputError(f"the network's array {name!r} is not finite with shape {shape}")

    def new_memory(self, key: np.uint64) -> _Memory:
        count, width = self.system.num_queues, self.layers.second.shape[1]
        features = np.zeros(feature_shape(self._encoding), np.float32)
        return _Memory(
            encoding=self._encoding,
            layers=self.layers,
            cache=self._cache,
            bits_per_queue=(_KEY_BITS - count.bit_length()) // count,
            clock=np.array([self._time or 0.0]),
            allowed=np.zeros(FIRST_SETUP + count, bool),
            seen=np.zeros(count, np.int64),
            features=features,
            flat_features=features.reshape(-1),
            embedded=np.zeros((count, width), np.float32),
            summary=np.zeros(2 * width, np.float32),
            hidden=np.zeros((4, width), np.float32),
            scores=np.zeros(FIRST_SETUP + count, np.float32),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.system, self._encoding, self.layers)

    def arrays(self) -> dict[str, np.ndarray]:
        """Fields that have their `plain_fields` values are left out."""
        arrays = self._encoding._asdict() | self.layers._asdict()
        plain = plain_fields(self.system.num_queues)
        return {
            k: v for k, v in arrays.items() if k not in plain or not np.array_equal(v, plain[k])
        }

    @classmethod
    def from_arrays(cls, system: PollingSystem, arrays: dict[str, Any]) -> Self:
        arrays = plain_fields(system.num_queues) | arrays
        encoding = Encoding(*(arrays[name] for name in Encoding._fields))
        return cls(system, encoding, Layers(*(arrays[name] for name in Layers._fields)))
