"""Algorithm 1 in one process. It gives the same schedules as over the bus, and suits a study of many runs."""

import numpy as np

from tertia_agent.microgrid.peer import Peer, Report, Steps
from tertia_lab.studies.microgrid.graphs import Graph
from tertia_lab.studies.microgrid.problem import Microgrid


def simulate(microgrid: Microgrid, graph: Graph, steps: Steps) -> list[Report]:
    peers = {unit.id: Peer(unit, microgrid.recourse, steps) for unit in microgrid.units}
    for _ in range(steps.rounds):
        said = {name: peer.multipliers() for name, peer in peers.items()}
        for name, peer in peers.items():
            peer.update(said[name], [said[other] for other in graph[name]])
    reports, terms = zip(*(peer.end() for peer in peers.values()), strict=True)
    bound_kw = None if terms[0] is None else np.sum(terms, axis=0).ravel().tolist()
    return [report.model_copy(update={"bound_kw": bound_kw}) for report in reports]
