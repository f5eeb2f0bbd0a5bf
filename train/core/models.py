"""An entry's trained model as files, which a worker can send back with its score."""

import tempfile
from pathlib import Path
from typing import Any

from polling_env.core.envs import EntryPolicy
from polling_env.policies.sb3_model import is_sb3_model
from polling_env.policies.stored import POLICY_FILE, StoredPolicy


def model_files(agent: Any, policy: Any) -> dict[str, bytes]:
    """The files, by name, of what an entry returned and of the `policy` that was made from it."""
    model = agent.agent if isinstance(agent, EntryPolicy) else getattr(agent, "choose", agent)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if isinstance(policy, StoredPolicy):
            policy.save(folder / POLICY_FILE)
        module = getattr(model, "__self__", model)  # `choose` may be a method of the network
        if is_sb3_model(model):
            model.save(folder / "model.zip")
            if (normaliser := model.get_vec_normalize_env()) is not None:
                normaliser.save(str(folder / "vecnormalize.pkl"))
        elif hasattr(module, "state_dict"):
            import torch

            torch.save(module.state_dict(), folder / "model.pt")
        return {path.name: path.read_bytes() for path in folder.iterdir()}
