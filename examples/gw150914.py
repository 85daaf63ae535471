"""GW150914 from open data, sampled with dynesty.

python examples/gw150914.py                 # fetches the strain from GWOSC
python examples/gw150914.py --data FOLDER   # reads GWOSC's HDF5 files from a folder
"""

import argparse
from pathlib import Path

import bilby
from open_data import aligned_priors, ligo_event

from bilby_heterodyne import HeterodynedGravitationalWaveTransient

MERGER_TIME = 1126259462.41


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder of GWOSC files")
    parser.add_argument("--outdir", default="outdir_gw150914")
    parser.add_argument("--nlive", type=int, default=500)
    parser.add_argument("--npool", type=int, default=2)
    arguments = parser.parse_args()
    bilby.core.utils.random.seed(150914)

    priors = aligned_priors(MERGER_TIME, chirp_mass=(22, 40), distance=(50, 2000))
    generator = bilby.gw.WaveformGenerator(
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", "reference_frequency": 20.0},
    )
    # In place of bilby.gw.GravitationalWaveTransient. Nothing else differs from a Bilby script.
    likelihood = HeterodynedGravitationalWaveTransient(
        ligo_event("GW150914", MERGER_TIME, 4, arguments.data),
        generator,
        priors=priors,
        time_marginalization=True,
        phase_marginalization=True,
        distance_marginalization=True,
    )
    result = bilby.run_sampler(
        likelihood,
        priors,
        sampler="dynesty",
        nlive=arguments.nlive,
        sample="acceptance-walk",
        naccept=10,
        npool=arguments.npool,
        seed=150914,
        outdir=arguments.outdir,
        label="gw150914",
        check_point_plot=False,
        conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
    )
    shown = ["chirp_mass", "mass_ratio", "chi_eff", "luminosity_distance", "theta_jn", "ra", "dec"]
    result.plot_corner(shown, dpi=90)
    print(result.posterior[shown].quantile([0.05, 0.5, 0.95]).T)
    print(f"ln Bayes factor {result.log_bayes_factor:.2f} +/- {result.log_evidence_err:.2f}")
    print(likelihood.check_accuracy(result))


if __name__ == "__main__":
    main()
