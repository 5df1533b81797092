"""A day of a queue in Ciw, an independent discrete-event simulator."""

import random

import ciw
import numpy as np


class Arrivals(ciw.dists.Distribution):
    def __init__(self, rates, interval, rng):
        counts = rng.poisson(rates * interval)
        times = np.sort((np.repeat(np.arange(len(rates)), counts) + rng.random(counts.sum())) * interval)
        self.gaps = iter(np.diff(times, prepend=0))

    def sample(self, t=None, ind=None):
        return float(next(self.gaps, np.inf))


class Node(ciw.Node):
    """Ciw sends every server home at each change of shift. Restarting their calls at once, ahead of the queue, is the
    pre-emptive rule, as service is exponential. Its records keep only the last start, so note the first here."""

    def attach_server(self, server, individual):
        self.simulation.first_answer.setdefault(individual.id_number, self.now)
        super().attach_server(server, individual)

    def interrupt_service(self, individual):
        individual.interrupted_at = self.now
        super().interrupt_service(individual)

    def give_service_time_after_preemption(self, individual):
        """In Ciw an interrupted call cannot hang up. One that would have done so takes no time when its turn comes."""
        super().give_service_time_after_preemption(individual)
        if random.expovariate(1) * self.simulation.patience < self.now - individual.interrupted_at:
            individual.service_time = 1e-9


def simulate(rates, service_time, servers, interval, patience, answer_within, runs, seed=0):
    """Counts by run and interval of arrival: calls offered, answered in time, made to wait, and never answered."""
    rng, counts = np.random.default_rng(seed), np.zeros((4, runs, len(rates)))
    ends = [float(interval * (k + 1)) for k in range(len(rates) - 1)] + [1e12]
    random.seed(seed)
    for run in range(runs):
        network = ciw.create_network(
            arrival_distributions=[Arrivals(np.asarray(rates), interval, rng)],
            service_distributions=[ciw.dists.Exponential(1 / service_time)],
            number_of_servers=[ciw.Schedule([int(s) for s in servers], ends, preemption="resample")],
            reneging_time_distributions=[ciw.dists.Exponential(1 / patience) if patience < np.inf else None],
        )
        simulation = ciw.Simulation(network, node_class=Node)
        simulation.first_answer, simulation.patience = {}, patience
        simulation.simulate_until_max_time(interval * len(rates) + 30 * service_time)
        arrived = {}
        for record in simulation.get_all_records():
            arrived.setdefault(record.id_number, record.arrival_date)
        times = np.array(list(arrived.values()))
        waits = np.array([simulation.first_answer.get(call, np.inf) for call in arrived]) - times
        for count, which in zip(
            counts, (waits >= 0, waits <= answer_within, waits > 1e-7, waits == np.inf), strict=True
        ):
            count[run] = np.bincount((times[which] // interval).astype(int), minlength=len(rates))
    return counts


def share(part, offered):
    """The ratio of totals over the runs, and its standard error."""
    ratio = part.sum(axis=0) / offered.sum(axis=0)
    return ratio, (part - ratio * offered).std(axis=0, ddof=1) / offered.mean(axis=0) / np.sqrt(len(part))
