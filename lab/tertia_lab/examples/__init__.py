"""Example pools. A new kind is one function and one line in `KINDS`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.site.schema import Site
from tertia_lab.examples import awkward, homes, microgrids, paper, street
from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean

Document: TypeAlias = dict[str, Any]
Draw: TypeAlias = Callable[[np.random.Generator], Document] | homes.Case | street.Street


@dataclass(frozen=True)
class Kind:
    """A kind of example pool that `tertia generate` can write."""

    summary: str
    draw: Draw
    """A site file's content, without its id."""
    prosumers: int = 50
    """The pool's size where the user names none."""
    identical: bool = False


KINDS = {
    "paper": Kind("A generator, a battery and a load each: appendix A of La Bella 2021.", paper.site),
    "cheap-loads": Kind("The same, with loads a hundred times cheaper to move.", awkward.cheap_loads),
    "mixed": Kind("Devices missing or doubled, batch processes, limited hours.", awkward.mixed, 30),
    "identical": Kind("Copies of one site, which all switch at one price.", paper.site, 40, identical=True),
    "onoff": Kind("Generators that run at full power or not at all.", awkward.onoff, 40),
    "homes": Kind("A load, solar panels and an ageing battery: Olivella-Rosell 2020.", homes.Case(), 100),
    "microgrids": Kind("Megawatt microgrids with reserves, as in La Bella 2020.", microgrids.site, 4),
    "street": Kind("Homes with what really happens, for `tertia up --plant`.", street.Street(), street.HOMES),
}


def find_kind(name: str) -> Kind:
    if name not in KINDS:
        raise InputError(f"no kind of pool is called {name!r}{did_you_mean(name, KINDS)}")
    return KINDS[name]


def site_document(kind: str, seed: int, site_id: str, index: int = 0, draw: Draw | None = None) -> Document:
    """The file content of one site. Each index has its own random stream, so a pool can grow at its end."""
    found = find_kind(kind)
    draw, rng = draw or found.draw, np.random.default_rng([seed, 0 if found.identical else index])
    if isinstance(draw, street.Street):
        return {"id": site_id, **draw.site(rng, seed)}
    return {"id": site_id, **(draw.site(rng, index) if isinstance(draw, homes.Case) else draw(rng))}


def pool_documents(kind: str, prosumers: int, seed: int, draw: Draw | None = None) -> Iterator[Document]:
    """`draw` takes the place of the kind's own."""
    digits = max(4, len(str(prosumers)))
    return (site_document(kind, seed, f"p{index + 1:0{digits}}", index, draw) for index in range(prosumers))


def generate(kind: str, prosumers: int, seed: int) -> list[Site]:
    return [
        with_baseline(Site.model_validate(document)) for document in pool_documents(kind, prosumers, seed)
    ]
