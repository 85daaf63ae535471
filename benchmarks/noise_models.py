"""What a sampled PSD and drifting noise add to the cost of a whole analysis of a real event.

python benchmarks/noise_models.py EVENT.npz... [--model MODEL]

`events.py` describes the files.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import common
from events import read_event, with_bilby

from bilby_heterodyne import DynamicSpectrum, HeterodynedGravitationalWaveTransient

NOISE_MODELS = ("fixed PSD", "sampled PSD", "drifting noise")


def analysed(event: Path, model: str, noise: str) -> dict[str, Any]:
    ifos, generator, priors = read_event(event, model)
    began = time.process_time()
    spectra = None
    if noise == "drifting noise":
        spectra = {ifo.name: DynamicSpectrum.from_strain(ifo, time_resolution=2) for ifo in ifos}
    likelihood = HeterodynedGravitationalWaveTransient(
        ifos, generator, priors=priors, dynamic_spectra=spectra
    )
    _, row = with_bilby(likelihood, priors, noise_marginalization=noise == "sampled PSD")
    return {"event": event.stem, "noise": noise} | row | {"CPU s": time.process_time() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("events", type=Path, nargs="+")
    parser.add_argument("--model", default="IMRPhenomXPHM", help="an approximant, or SpinTaylor")
    arguments = parser.parse_args()
    for event in arguments.events:
        common.print_table([analysed(event, arguments.model, noise) for noise in NOISE_MODELS])


if __name__ == "__main__":
    main()
