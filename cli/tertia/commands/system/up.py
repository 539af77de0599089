import json
import os
from pathlib import Path
from typing import Annotated

import typer

from tertia.console import terminal
from tertia.console.options import DeadlineOption, PoolArgument
from tertia.launcher import System, deadline_variables
from tertia.launcher.supervisor import supervise
from tertia_lab.plant import parse_fault
from tertia_shared.core.errors import InputError

MAX_SPEED = 100_000


def port_option(service: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        metavar="PORT", min=0, max=65535, help=f"The {service}'s port on 127.0.0.1; 0 takes any free one."
    )
    return option


def up(
    pool: PoolArgument,
    coordinator_port: Annotated[int, port_option("coordinator")] = 8000,
    tso_port: Annotated[int, port_option("TSO simulator")] = 8001,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Keep plans, results and logs here, and resume from them next time."
        ),
    ] = None,
    deadline: DeadlineOption = None,
    wall_clock: Annotated[
        bool, typer.Option("--wall-clock", help="Run on real time, and plan day after day.")
    ] = False,
    roll_over: Annotated[
        bool, typer.Option("--roll-over", help="Plan day after day on the simulated clock.")
    ] = False,
    site_api: Annotated[
        bool, typer.Option("--site-api", help="Serve each site's setpoints, and take its measurements.")
    ] = False,
    plant: Annotated[
        bool, typer.Option("--plant", help="Simulate each site's devices and meter, through the site API.")
    ] = False,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="Run the plants and the simulated clock, up to N times real time."),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            "--fault",
            metavar="FAULT",
            help="Run the plants, and make some fail: `deaf,device=battery,share=0.2,from=19:05`. Repeats.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="When ready, print one line of JSON.")] = False,
) -> None:
    """Run the whole system without Docker until interrupted.

    The broker, the coordinator, the TSO simulator and the agents run as separate processes. One that
    ends is started again. Set `TERTIA_NATS_URL` to use a broker of your own. With `--state DIR`,
    `tertia agents --state DIR` lists and revokes the agents.
    """
    variables = deadline_variables(deadline)
    plant_arguments = _plant_arguments(plant, speed, fault or [], wall_clock)
    for wanted, name, value in (
        (wall_clock, "TERTIA_CLOCK", "wall"),
        (roll_over or speed, "TERTIA_ROLL_OVER", "1"),
        (site_api, "TERTIA_SITE_API_PORT", "0"),
        (plant_arguments is None, "TERTIA_MQTT_URL", os.environ.get("TERTIA_MQTT_URL", "")),
    ):
        if wanted:
            variables[name] = value
    with terminal.progress() as show:
        system = System(
            pool,
            state_dir=state,
            coordinator_port=coordinator_port,
            tso_port=tso_port,
            environment=variables,
            plant_arguments=plant_arguments,
            show=show,
        ).start()
    try:
        _announce(system, as_json)
        if system.plant and not as_json:
            terminal.say(_about_the_plants(system, speed, wall_clock))
        if site_api or system.plant:
            terminal.note(f"Each site's URL and token: {system.site_folders}/ID/api.json")
        supervise(system, terminal.note)
    except (KeyboardInterrupt, SystemExit):  # Being told to stop is how this command is meant to end.
        terminal.note("Stopping")
    finally:
        system.stop()


def _plant_arguments(plant: bool, speed: float | None, faults: list[str], wall: bool) -> list[str] | None:
    """None where no plants are wanted."""
    for fault in faults:
        parse_fault(fault)
    arguments = [f"--fault={fault}" for fault in faults]
    if speed is not None:
        if wall:
            raise InputError("--speed: moves the simulated clock, so it cannot go with --wall-clock")
        if not 0 < speed <= MAX_SPEED:
            raise InputError(f"--speed: should be above 0 and at most {MAX_SPEED:,}, not {speed:g}")
        arguments.append(f"--speed={speed}")
    return arguments if plant or arguments else None


def _about_the_plants(system: System, speed: float | None, wall: bool) -> str:
    about = "\nA simulated plant runs each site, and reports each minute."
    if wall:
        return about
    clock = f"runs at up to {speed:g} times real time" if speed else "stands still; --speed 60 would run it"
    later = system.plan(system.site_ids[0]).grid.edges
    body = json.dumps({"now": later[len(later) // 2].isoformat()})
    return (
        f"{about} The clock {clock}. To jump ahead:\n\n"
        f"  curl -X PUT '{system.tso_url}/v1/clock' -H 'Content-Type: application/json' -d '{body}'"
    )


def _announce(system: System, as_json: bool) -> None:
    if as_json:
        urls = {"coordinator_url": system.coordinator_url, "tso_url": system.tso_url}
        terminal.print_json({"agents": len(system.site_ids), **urls}, indent=None)
        return
    terminal.say(
        f"Tertia is up with {len(system.site_ids):,} agents. Ctrl-C stops it.\n\n"
        f"  Dashboard      {system.coordinator_url}\n"
        f"  TSO simulator  {system.tso_url}/docs\n\n"
        "Ask for 100 kW more in the next slot:\n\n"
        f"  curl '{system.tso_url}/v1/requests?wait=true'"
        """ -H 'Content-Type: application/json' -d '{"power_kw": 100}'"""
    )
