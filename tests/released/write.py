"""The small analysis whose files are stored here, and the script that wrote them.

The files of format version 1 came from ``python write.py FOLDER`` with commit 07bf610 installed.
They stand for what users have on disk, so they are never written again.
"""

import shutil
import signal
import sys
import tempfile
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import PowerLaw, PriorDict, Uniform

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

TIME = 1126259642.4
SPAN = {"duration": 2, "sampling_frequency": 512, "start_time": TIME - 1.5}
SIGNAL = {
    "chirp_mass": 35.0, "mass_ratio": 0.7, "chi_1": 0.2, "chi_2": -0.1, "theta_jn": 0.6,
    "luminosity_distance": 2500.0, "psi": 0.7, "phase": 1.3, "ra": 1.375, "dec": -1.21,
    "geocent_time": TIME,
}  # fmt: skip
OPTIONS = {"sampler": "heterodyne_mcmc", "nsamples": 50, "ntemps": 3, "seed": 1}


def problem(approximant="IMRPhenomXAS"):
    """The likelihood and its priors."""
    generator = bilby.gw.WaveformGenerator(
        **SPAN,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": approximant, "reference_frequency": 20.0},
    )
    rng, ifos = np.random.default_rng(1), bilby.gw.detector.InterferometerList(["H1", "L1"])
    for ifo in ifos:
        ifo.set_strain_data_from_zero_noise(**SPAN)
        psd = np.where(ifo.frequency_mask, ifo.power_spectral_density_array, 0)
        noise = rng.normal(size=2 * len(psd)).view(complex) * np.sqrt(psd * SPAN["duration"]) / 2
        ifo.set_strain_data_from_frequency_domain_strain(noise, **SPAN)
    stock = bilby.gw.WaveformGenerator(
        **SPAN,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomXAS", "reference_frequency": 20.0},
    )
    ifos.inject_signal(waveform_generator=stock, parameters=dict(SIGNAL))
    priors = PriorDict(
        SIGNAL
        | {
            "chirp_mass": Uniform(30, 40),
            "geocent_time": Uniform(TIME - 0.05, TIME + 0.05),
            "phase": Uniform(0, 2 * np.pi, boundary="periodic"),
            "luminosity_distance": PowerLaw(2, 500, 6000),
        }
    )
    return HeterodynedGravitationalWaveTransient(ifos, generator, priors=priors), priors


def write(folder):
    scratch = Path(tempfile.mkdtemp())

    def run(label, **options):
        likelihood, priors = problem()
        options |= {"outdir": str(scratch), "label": label, "save": False}
        result = bilby.run_sampler(likelihood, priors, **OPTIONS | options)
        # These describe the machine, not the analysis.
        result.outdir = "outdir"
        del result.meta_data["environment_packages"], result.meta_data["loaded_modules"]
        return likelihood, result

    likelihood, result = run("finished")
    result.save_to_file(filename=str(folder / "finished_result.hdf5"), extension="hdf5")
    likelihood.check_accuracy(result, max_samples=50).save(folder / "accuracy.json")
    noisy = run("noise", noise_marginalization=True)[1]
    noisy.save_to_file(filename=str(folder / "noise_result.hdf5"), extension="hdf5")

    kind = bilby.core.sampler.get_sampler_class("heterodyne_mcmc")
    checkpoint, written = kind.write_current_state, []

    def stop_at_the_eighth(self):
        written.append(checkpoint(self))
        if len(written) == 8:
            signal.raise_signal(signal.SIGTERM)

    kind.write_current_state = stop_at_the_eighth
    try:
        run("interrupted", check_point_delta_t=1e-9)
    except SystemExit:
        for label in ("finished", "interrupted"):
            shutil.copy(scratch / f"{label}_resume.pickle", folder)


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
