"""DQN for tasks on which one action changes a value far less than the value's own error.

Plain DQN does badly there. Whatever the value V of a state gets wrong is taken up by the advantages
of the actions that are seldom tried, so short actions come to look better than they are. Three
changes keep the two apart.

- Actions are drawn from π = softmax(z), where z is the actor's scores: Boltzmann exploration.
- Advantages are measured from their mean under π, so Q(a) = V + T (z(a) − Σ π z). An error that
  depends on the state alone then has no effect on z, on average.
- A target bootstraps from V, which is the mean of Q under π: expected Sarsa. Returns are not cut at
  exploratory actions.

The temperature T is a share of the recent size of the errors, so it suits any unit of cost. As it
falls to 0, π becomes greedy and the target becomes that of Q-learning.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import FloatSchedule

from polling_env.errors import InputError, check_number
from polling_env.sb3.buffers import Transitions
from polling_env.sb3.dqn import SemiMarkovDQN
from polling_env.sb3.encoders import Encoder
from polling_env.sb3.policies import DuelingPolicy
from polling_env.sb3.tuned import LOSS, MASKED_SCORE


class BoltzmannDQN(SemiMarkovDQN):
    """`SemiMarkovDQN` with Boltzmann exploration, for the policy `DuelingPolicy`.

    It takes the arguments of `SemiMarkovDQN`. Those about ε, `double_q` and `squared_loss` have no
    effect.

    Args:
        temperature: T over the size of the errors, or a schedule of it.
        standardise_inputs: Scale and shift the first weights of dense networks, as if the first
            observations had been standardised. Those must vary, as random starts do.

    Example:
        >>> from polling_env.sb3 import DuelingPolicy, TaskVecEnv
        >>> env = TaskVecEnv(4, "paper-13", aids="generic")
        >>> model = BoltzmannDQN(DuelingPolicy, env, buffer_size=100, learning_starts=16, seed=0)
        >>> model.learn(64).num_timesteps
        64
    """

    q_net: Any
    q_net_target: Any

    def __init__(
        self,
        *args: Any,
        temperature: float | Schedule = 0.05,
        standardise_inputs: bool = False,
        **kwargs: Any,
    ) -> None:
        if not callable(temperature):
            check_number(temperature, "temperature")
        self.temperature, self.standardise_inputs = temperature, standardise_inputs
        self._error_size = 0.0
        super().__init__(*args, **kwargs)

    def _setup_model(self) -> None:
        self.replay_buffer_kwargs = self.replay_buffer_kwargs | {"keeps_masks": True}
        super()._setup_model()
        if not isinstance(self.policy, DuelingPolicy):
            raise InputError("BoltzmannDQN needs the policy DuelingPolicy")

    def _setup_learn(self, *args: Any, **kwargs: Any) -> Any:
        setup = super()._setup_learn(*args, **kwargs)
        if self.standardise_inputs and self._n_calls == 0:
            observations = torch.as_tensor(self._last_obs, device=self.device)
            for encoder in self.policy.modules():
                if isinstance(encoder, Encoder) and not encoder.shared:
                    encoder.standardise(observations)
        return setup

    def _act(self, observations: Any, masks: Any, explores: float) -> tuple[np.ndarray, np.ndarray]:
        """Actions drawn from π, or the greedy ones. None counts as exploratory."""
        with torch.no_grad():
            scores = self.q_net.actor(observations).cpu().numpy()
        if explores:  # the Gumbel-max trick
            scores = scores - np.log(np.random.standard_exponential(scores.shape))  # noqa: NPY002
        allowed = True if masks is None else np.asarray(masks, bool).reshape(scores.shape)
        actions = np.where(allowed, scores, -np.inf).argmax(axis=1)
        return actions, np.zeros(len(actions), bool)

    def _exploration(self) -> float:
        return 1.0

    def _next_values(self, batch: Transitions) -> torch.Tensor:
        return self.q_net_target.value(batch.next_observations)

    def _scaled_networks(self) -> list[torch.nn.Module]:
        return [self.q_net.value, self.q_net_target.value]

    def _loss(self, batch: Transitions, targets: torch.Tensor) -> torch.Tensor:
        """The squared error of Q, in units of the errors' size. T is less where they are less."""
        critic = self.q_net.value
        if self.control_variates:
            values, slopes, _ = critic.appraise(batch.observations)
            values = values + (slopes * batch.surprises).sum(dim=1)
        else:
            values = critic(batch.observations).flatten()
        errors = critic.weights(batch.observations) * (values - targets)
        size, step = float(errors.detach().square().mean().sqrt()), LOSS.error_size_step
        self._error_size += (step if self._error_size else 1) * (size - self._error_size)

        scores = self.q_net.actor(batch.observations).T  # [action, sample] is quicker to reduce
        chances = scores.detach().masked_fill(~batch.masks.T, MASKED_SCORE).softmax(dim=0)
        advantages = scores.gather(0, batch.actions.long().T)[0] - (chances * scores).sum(dim=0)
        temperature = FloatSchedule(self.temperature)(self._current_progress_remaining)
        temperature += LOSS.least_temperature
        return (errors / (self._error_size or 1.0) + temperature * advantages).square().mean()
