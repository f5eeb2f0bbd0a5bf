"""The tuned numbers of our networks and losses that are not arguments.

Each was chosen by experiment, unless its comment gives another reason.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkConstants:
    """The numbers inside the actor and the critic."""

    # Stored networks depend on the next five: with other values, their outputs would change.

    advantage_scale: float = 0.04
    """Multiplies a dueling network's advantages, which are far smaller than its values."""
    indexed_backlog_divisor: int = 3
    """With the indices, work and cost rate each sum to 1 at the typical backlog: 2/3 with this."""
    least_spread: float = 1e-3
    """The floor of the predicted size of a standardised advantage, by which the loss divides."""
    spread_scale: float = 0.1
    """The rest of that size is this times a softplus."""

    embedding_size: int = 4
    """The learned features of each queue, in the architecture "embedded"."""

    # These matter only in training.

    embedding_gain: float = 0.1
    """The size of the first learned features."""
    least_input_spread: float = 0.1
    """An input that varies less than this is standardised as if it varied so much."""
    actor_gain: float = 0.01
    """The size of the actor's first output weights. It is small, so that the biases decide."""
    critic_gain: float = 0.1
    """The size of the critic's first output weights."""
    serve_bias: float = 2.0
    """How much an untrained actor favours serving. One that switches at random is unstable."""
    idle_bias: float = -1.0
    """The score of idling in an untrained actor with the indices."""
    preference_weight: float = 2.5
    """At this weight on `LOG_PREFERENCE`, set-ups are drawn in proportion to `PREFERENCE`."""
    weight_offset: float = 0.4
    weight_slope: float = 4
    """A state's weight in the loss is 1 / (offset + slope × its backlog)."""


@dataclass(frozen=True)
class LossConstants:
    """The numbers inside the updates of PPO and DQN."""

    ppo_scale_step: float = 0.05
    """How far the values' mean and variance move towards those of one rollout."""
    dqn_scale_step: float = 0.003
    """The same for one batch of DQN, which takes this step far more often."""
    error_size_step: float = 0.02
    """How far the size of the errors, which sets a temperature, moves towards that of one batch."""
    least_temperature: float = 0.003
    """Added to DQN's temperature. At 0, the actor's scores would have no part in Q."""
    largest_weight: float = 4.0
    """With control variates, no state counts more than this many times the mean."""
    spread_loss_weight: float = 0.01
    """The weight of the loss that fits the size of the advantages."""
    kl_margin: float = 1.5
    """PPO stops an update at this times `target_kl`, as stable-baselines3 does."""


NETWORK, LOSS = NetworkConstants(), LossConstants()

MASKED_SCORE = -1e8
"""The score of a masked action, as in sb3-contrib. Minus infinity would make the entropy NaN."""
