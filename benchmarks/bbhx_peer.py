"""BBHx's heterodyned likelihood on the same binary. It is a peer only, used if it is installed.

Its waveforms and conventions differ from lisabeta's, so it gets its own data, without noise, and
its own full-grid likelihood is its oracle. Its points are its injection, moved as ours lie.
"""

import bilby
import numpy as np

LENGTHS = (128, 256, 512, 1024, 2048)


def bbhx_row(modes, ifos, injection: dict, points: list[dict], wanted_error: float):
    """A table row and a timing job for its fewest nodes that reach our error, or None."""
    try:
        from bbhx.likelihood import HeterodynedLikelihood
        from bbhx.waveformbuild import BBHWaveformFD
        from lisatools.sensitivity import AET1SensitivityMatrix
    except ImportError:
        return None

    def vector(point: dict) -> np.ndarray:
        masses = bilby.gw.conversion.generate_component_masses(point)
        view = [injection[key] for key in ("theta_jn", "ra", "dec", "psi", "geocent_time")]
        distance = injection["luminosity_distance"] * 1e6 * bilby.core.utils.parsec
        return np.array(
            [
                masses["mass_1"],
                masses["mass_2"],
                point["chi_1"],
                point["chi_2"],
                distance,
                1.0,
                0.0,
                *view,
            ]
        )

    frequencies = ifos[0].frequency_array[ifos[0].frequency_mask]
    waves = BBHWaveformFD(amp_phase_kwargs={"run_phenomd": modes is not None}, force_backend="cpu")
    chosen = {"modes": modes} if modes else {}

    def full(parameters: np.ndarray) -> np.ndarray:
        return waves(
            *parameters, freqs=frequencies, direct=True, squeeze=True, compress=True, **chosen
        ).reshape(3, -1)

    truth = vector(injection)
    data = full(truth)
    weights = (
        4 / ifos[0].duration / np.array([AET1SensitivityMatrix(frequencies)[i] for i in range(3)])
    )

    def exact(parameters: np.ndarray) -> float:
        return float(-np.sum(weights * abs(data - full(parameters)) ** 2) / 2)

    # Each move is scaled to lie 5 below the peak, as a typical posterior sample does.
    moves = [vector(point) - truth for point in points[:6]]
    vectors = [truth + move * 0.01 * np.sqrt(5 / -exact(truth + 0.01 * move)) for move in moves]
    expected = np.array([exact(each) for each in vectors])
    for length in LENGTHS:
        peer = HeterodynedLikelihood(
            waves, frequencies, data, truth, length, template_gen_kwargs=dict(chosen),
            reference_gen_kwargs=dict(chosen), force_backend="cpu",
        )  # fmt: skip
        errors = abs(np.array([peer.get_ll(each[:, np.newaxis])[0] for each in vectors]) - expected)
        if errors.max() <= max(wanted_error, 0.1):
            break
    row = {"case": "BBHx", "nodes": length, "mean error": errors.mean(), "max error": errors.max()}
    return row, (peer.get_ll, [each[:, np.newaxis] for each in vectors] * 4)
