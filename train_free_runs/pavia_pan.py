"""Hyperspectral + panchromatic fusion of Pavia, with adaptive IHS among the baselines.

For the paper's size, give the 103-band Pavia University scene with --crop 10:,:128,:64.
With no scene, the bundled one stands in, cut to Pavia's wavelengths.
"""

from experiment import ROSIS_NM, Experiment, run


def main(experiment: Experiment) -> None:
    experiment.compare("paper_pan", ["bicubic", "aihs", "hardie", "zhang", "paper", "hmc", "closed_form", "adaptive"])


if __name__ == "__main__":
    run(main, ROSIS_NM)
