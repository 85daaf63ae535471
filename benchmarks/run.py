"""The benchmarks. They need no network. Run them on a quiet machine.

python benchmarks/run.py                          # calls and analysis
python benchmarks/run.py prior features slow wrapped lisa telescope
"""

import argparse
import tempfile
from pathlib import Path

import common
import analysis
import calls
import features
import lisa_calls
import prior_calls
import slow_models
import telescope
import wrapped_models

PARTS = {
    "calls": calls.main,
    "prior": prior_calls.main,
    "analysis": analysis.main,
    "features": features.main,
    "slow": slow_models.main,
    "wrapped": wrapped_models.main,
    "lisa": lisa_calls.main,
    "telescope": telescope.main,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--figures", type=Path, default=common.FIGURES, help="where to draw")
    arguments = parser.parse_args()
    if unknown := [part for part in arguments.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]}")
    for part in arguments.parts or ["calls", "analysis"]:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[part](Path(scratch), arguments.figures)


if __name__ == "__main__":
    main()
