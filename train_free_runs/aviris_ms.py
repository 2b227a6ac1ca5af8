"""Hyperspectral + multispectral fusion of an AVIRIS scene, with 7 Landsat-like bands: the paper's Moffett table."""

from experiment import Experiment, run


def main(experiment: Experiment) -> None:
    experiment.require_wavelengths("400:2500")
    experiment.compare("paper", ["bicubic", "hardie", "zhang", "paper", "hmc", "closed_form", "adaptive"])


if __name__ == "__main__":
    run(main)
