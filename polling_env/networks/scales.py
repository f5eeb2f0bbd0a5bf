"""A network's rough sizes, from which run lengths and the task's units follow.

Each server is taken as a polling system of its own, with Poisson arrivals at its `server_flows`.
"""

import numpy as np

from polling_env.evaluation.scales import Scales, scales_of
from polling_env.model.network import PollingNetwork
from polling_env.model.system import PollingSystem


@scales_of.register
def network_scales(network: PollingNetwork) -> Scales:
    """They are kept on the network, since a search asks hundreds of times."""
    if "_evaluation_scales" not in vars(network):
        vars(network)["_evaluation_scales"] = _find_scales(network)
    return vars(network)["_evaluation_scales"]


def stations(network: PollingNetwork) -> list[PollingSystem]:
    """Each server as a system of its own."""
    queues = network.without_arrivals
    return [
        PollingSystem(
            flows[list(server.queues)],
            [network.holding_costs[j] for j in server.queues],
            server.service_times,
            [[queues.setup_time(i, j) for j in server.queues] for i in server.queues],
            network.setup_cost_matrix[server.pairs],
        )
        for server, flows in zip(network.servers, network.server_flows, strict=True)
    ]


def _find_scales(network: PollingNetwork) -> Scales:
    parts = [scales_of(station) for station in stations(network)]
    typical = np.zeros(network.num_queues)
    for server, part in zip(network.servers, parts, strict=True):
        typical[list(server.queues)] += part.typical_lengths
    slowest = max(parts, key=lambda part: part.residual_work / part.spare_share**2)
    spare = min(part.spare_share for part in parts)
    return Scales(
        arrival_rates=network.flow_rates,
        order_rates=network.flow_rates,
        holding_costs=network.holding_costs,
        mean_services=network.mean_services.min(axis=0),
        capacities=np.full(network.num_queues, np.inf),
        typical_lengths=typical,
        spare_share=spare,
        residual_work=slowest.residual_work * (spare / slowest.spare_share) ** 2,
        cycle_time=max(part.cycle_time for part in parts),
        batch_time=max(part.batch_time for part in parts),
        burst=sum(part.burst for part in parts),
    )
