"""Hyperspectral + multispectral fusion of Pavia, with 4 IKONOS-like bands.

For the paper's size, give the 103-band Pavia University scene with --crop 10:,:128,:64 --wavelengths 430:860.
With no scene, the bundled one stands in, cut to Pavia's wavelengths.
"""

from experiment import ROSIS_NM, Experiment, run


def main(experiment: Experiment) -> None:
    experiment.require_wavelengths("430:860")
    experiment.compare("paper", ["bicubic", "hardie", "zhang", "paper", "hmc", "closed_form", "adaptive"])


if __name__ == "__main__":
    run(main, ROSIS_NM)
