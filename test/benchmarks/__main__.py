"""Print every benchmark, or those named: python -m test.benchmarks [name ...]."""

import argparse

from . import (
    baths,
    curves,
    devices,
    forecast,
    gradients,
    local,
    peers,
    propagation,
    reach,
    rehearsal,
    sites,
    speed,
    survival,
    terms,
)

SECTIONS = {
    "peers": peers.oscillator,
    "trotter": peers.trotter,
    "resources": terms.resources,
    "routes": terms.routes,
    "routing": terms.routing,
    "speed": speed.overhead,
    "scaling": speed.scaling,
    "chain": speed.chain,
    "textbook": reach.problems,
    "curves": curves.problems,
    "curve_shots": curves.shots,
    "gradients": gradients.gradients,
    "drives": reach.drives,
    "growth": reach.growth,
    "exact_sites": sites.exact,
    "plans": sites.plans,
    "routed": survival.routed,
    "local": local.beside_direct_circuits,
    "few_sites": survival.few_sites,
    "other_systems": survival.other_systems,
    "baths": baths.exact,
    "noisy_baths": baths.noisy,
    "fmo": baths.fmo,
    "six_spins": rehearsal.six_spins,
    "rehearsal": rehearsal.chains,
    "convergence": rehearsal.reach,
    "monoprop": propagation.closed_chains,
    "fermions": rehearsal.fermions,
    "noisy_sites": survival.noisy,
    "scatter": survival.scatter,
    "device_error": forecast.bias,
    "forecast_cost": forecast.cost,
    "cavity": devices.cavity,
    "observables": devices.observables,
    "shots": devices.shots,
    "noise": devices.noise,
    "whole_state": devices.whole_state,
    "dilations": devices.dilations,
}


def table(rows):
    """The rows, which are dictionaries, as a reStructuredText table."""
    cells = [list(rows[0])]
    cells += [
        [f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    rule = "  ".join("=" * width for width in widths)
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([rule, lines[0], rule, *lines[1:], rule])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(SECTIONS))
    names = parser.parse_args().names or SECTIONS
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    for name in names:
        print(f"{name}: {SECTIONS[name].__doc__}\n\n{table(list(SECTIONS[name]()))}\n", flush=True)


if __name__ == "__main__":
    main()
