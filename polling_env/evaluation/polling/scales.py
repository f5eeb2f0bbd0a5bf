"""A polling system's scales, in the form that evaluation reads."""

from polling_env.evaluation.scales import Scales, scales_of
from polling_env.model.scales import (
    batch_times,
    cycle_time,
    filling_time,
    linear_costs,
    mean_services,
    residual_work,
    setup_laws,
    spare_share,
    typical_lengths,
)
from polling_env.model.system import PollingSystem


@scales_of.register
def polling_scales(system: PollingSystem) -> Scales:
    """They are kept on the system, since a search asks hundreds of times and its hash is slow."""
    if "_evaluation_scales" not in vars(system):
        vars(system)["_evaluation_scales"] = Scales(
            arrival_rates=system.arrival_rates,
            order_rates=system.order_rates,
            holding_costs=linear_costs(system).tolist(),
            mean_services=mean_services(system),
            capacities=system.room,
            typical_lengths=typical_lengths(system),
            spare_share=spare_share(system),
            residual_work=residual_work(system),
            cycle_time=cycle_time(system),
            batch_time=float(batch_times(system).max()),
            filling_time=filling_time(system),
            burst=_burst(system),
            period=system.period,
            max_stock=int(system.costs.max_stocks.sum()),
            cost_exponent=float(system.costs.exponents.max()),
        )
    return vars(system)["_evaluation_scales"]


def _burst(system: PollingSystem) -> float:
    """The arrivals during a very long service or set-up, and the largest order."""
    longest = system.routes.times.max()
    times = [*system.service_times, *(t for t in setup_laws(system) if t.mean <= longest)]
    very_long = max(time.mean * (1 + time.scv) ** 2 for time in times)
    return sum(system.arrival_rates) * very_long + max(map(max, system.order_sizes or [[0]]))
