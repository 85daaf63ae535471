"""The figures of Cornish (2021), measured again at the paper's settings.

python benchmarks/paper.py [--data FOLDER]

The folder holds GWOSC's 32 s files for GW150914, GW151012 and GW170817, and may hold the GWTC-1
ASDs and `GW170817_GWTC-1.hdf5`. Without it the strain is fetched from GWOSC.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import common
import bilby
import h5py
import numpy as np
import pandas as pd
from cases import NEUTRON_STARS
from matplotlib.figure import Figure

from bilby_heterodyne import HeterodynedGravitationalWaveTransient
from bilby_heterodyne._support.files import save_figure
from bilby_heterodyne.simulation import add_signal_and_noise

sys.path.append(str(Path(__file__).resolve().parent.parent / "examples"))
from open_data import GW170817, aligned_priors, gw170817_detectors, ligo_event

TOLERANCES = [0.1, 0.01, 1e-3, 1e-4]


class Event:
    """An analysis, sampled once with the default likelihood, at whose samples others are tried."""

    def __init__(self, ifos, generator, priors, checks: int) -> None:
        self.arguments, self.priors = (ifos, generator), priors
        self.default = HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors)
        self.snr = self.default.meta_data["heterodyne"]["reference_snr"]
        self.posterior = common.posterior(self.default, priors, 500, npool=2)
        self.points = self.posterior.sample(checks, random_state=0).to_dict("records")
        self.exact = bilby.gw.GravitationalWaveTransient(ifos, generator)
        self.expected = common.values(self.exact, self.points)

    def paper_grid(self, **settings):
        return HeterodynedGravitationalWaveTransient(
            *self.arguments,
            priors=self.priors,
            fiducial_parameters=self.default.fiducial_parameters,
            update_fiducial_parameters=False,
            max_error=None,
            **settings,
        )

    def measure(self, likelihood) -> dict:
        errors = abs(common.values(likelihood, self.points) - self.expected)
        return {
            "nodes": len(likelihood.frequency_nodes),
            "mean error": errors.mean(),
            "max error": errors.max(),
        }


def black_holes(name: str, time: float, duration: int, chirp_mass, distance, folder) -> Event:
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", "reference_frequency": 20.0},
    )
    priors = aligned_priors(time, chirp_mass, distance)
    return Event(ligo_event(name, time, duration, folder), generator, priors, 400)


def proposed_points(event: Event) -> list[dict]:
    """Differential-evolution jumps of all sizes from the posterior's samples."""
    rng, samples = np.random.default_rng(0), event.posterior
    start, one, other = (
        samples.to_numpy()[rng.integers(len(samples), size=1500)] for _ in range(3)
    )
    table = pd.DataFrame(
        start + 10 ** rng.uniform(-1.5, 0.3, (1500, 1)) * (one - other), columns=samples.columns
    )
    return [point for point in table.to_dict("records") if event.priors.prob(point) > 0]


def scan(event: Event, filename: Path) -> None:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    errors, nodes, proposed = figure.subplots(1, 3)
    rows = []
    for order in (1, 2, 3):
        own = [
            {"order": order, "tolerance": each}
            | event.measure(event.paper_grid(order=order, tolerance=each))
            for each in TOLERANCES
        ]
        errors.loglog(TOLERANCES, [row["mean error"] for row in own], "o-", label=f"order {order}")
        nodes.loglog(TOLERANCES, [row["nodes"] for row in own], "o-")
        rows += own
    common.print_table(rows)
    errors.set(xlabel="Tolerance", ylabel="Mean error in ln L")
    nodes.set(xlabel="Tolerance", ylabel="Nodes")
    errors.legend(numpoints=1)

    likelihood, points = event.paper_grid(tolerance=1e-3), proposed_points(event)
    for label, these in (("proposed", points), ("accepted", event.points)):
        exact = common.values(event.exact, these)
        error = (common.values(likelihood, these) - exact)[exact > 0]
        proposed.plot(exact[exact > 0], error, ".", ms=2, label=label)
        print(
            f"{len(error)} {label} points above ln L = 0: "
            f"mean error {abs(error).mean():.2g}, max {abs(error).max():.2g}"
        )
    proposed.set(xlabel="Exact ln L ratio", ylabel="Error in ln L, tolerance 0.001")
    proposed.legend(markerscale=4, numpoints=1)
    save_figure(figure, filename)


def like_gw170817(folder: Path | None, tides: bool) -> Event:
    """128 s simulated in the event's own noise spectra. The paper's model has no tides."""
    source = NEUTRON_STARS.source | {"luminosity_distance": 46.0}
    case = replace(NEUTRON_STARS, source=source, sampling_frequency=2048)
    if not tides:
        source = {key: value for key, value in source.items() if not key.startswith("lambda")}
        case = replace(case, approximant="IMRPhenomD", source=source)
    ifos = case.interferometers()
    for ifo, real in zip(ifos, gw170817_detectors(folder, case.minimum_frequency), strict=True):
        ifo.power_spectral_density = real.power_spectral_density
    add_signal_and_noise(ifos, case.generator(), case.injection, case.seed)
    return Event(ifos, case.generator(), case.priors(), 200)


def gw170817(folder: Path | None) -> None:
    """The real event from 50 Hz, with the sky fixed, beside the published samples."""
    ifos = gw170817_detectors(folder, 50)
    priors = aligned_priors(GW170817, (1.19, 1.21), (5, 100), 0.4, 0.05)
    priors.update({key: bilby.core.prior.Uniform(0, 5000, key) for key in ("lambda_1", "lambda_2")})
    priors.update(
        ra=bilby.core.prior.DeltaFunction(3.44616), dec=bilby.core.prior.DeltaFunction(-0.408084)
    )
    generator = NEUTRON_STARS.generator(
        waveform_approximant="IMRPhenomD_NRTidalv2", minimum_frequency=50.0
    )
    event = Event(bilby.gw.detector.InterferometerList(ifos), generator, priors, 100)
    sets = {"ours, from 50 Hz": bilby.gw.conversion.generate_component_masses(event.posterior)}
    if folder and (published := folder / "GW170817_GWTC-1.hdf5").exists():
        with h5py.File(published) as file:
            table = pd.DataFrame(file["IMRPhenomPv2NRT_lowSpin_posterior"][()])
        names = {
            "m1_detector_frame_Msun": "mass_1",
            "m2_detector_frame_Msun": "mass_2",
            "lambda1": "lambda_1",
            "lambda2": "lambda_2",
        }
        sets["GWTC-1 low spin, from 23 Hz"] = table.rename(columns=names)
    rows = []
    for label, p in sets.items():
        mass = bilby.gw.conversion.component_masses_to_chirp_mass(p.mass_1, p.mass_2)
        tide = bilby.gw.conversion.lambda_1_lambda_2_to_lambda_tilde(
            p.lambda_1, p.lambda_2, p.mass_1, p.mass_2
        )
        rows.append(
            {
                "GW170817": label,
                "chirp mass": "{1:.4f} ({0:.4f} to {2:.4f})".format(
                    *np.quantile(mass, [0.05, 0.5, 0.95])
                ),
                "tidal deformability": "{1:.0f} ({0:.0f} to {2:.0f})".format(
                    *np.quantile(tide, [0.05, 0.5, 0.95])
                ),
            }
        )
    common.print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--figure", type=Path, default=common.FIGURES / "paper.png")
    arguments = parser.parse_args()
    folder = arguments.data
    events = {
        "GW150914": (34, black_holes("GW150914", 1126259462.41, 4, (22, 40), (50, 2000), folder)),
        "GW151012": (52, black_holes("GW151012", 1128678900.44, 8, (12, 30), (100, 4000), folder)),
        "GW170817-like, 128 s": (22, like_gw170817(folder, tides=False)),
        "The same with tides": ("", like_gw170817(folder, tides=True)),
    }
    rows = []
    for name, (nodes, event) in events.items():
        rows.append(
            {"event": name, "SNR": event.snr, "grid": "the paper's", "paper's nodes": nodes}
            | event.measure(event.paper_grid())
        )
        rows.append({"event": name, "grid": "our default"} | event.measure(event.default))
    common.print_table(rows)
    scan(events["GW150914"][1], arguments.figure)
    gw170817(folder)


if __name__ == "__main__":
    main()
