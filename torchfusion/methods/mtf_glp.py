"""MTF-GLP-FS and MTF-GLP-HPM-R, from Vivone, Restaino and Chanussot (2018): "Full scale regression-based injection
coefficients for panchromatic sharpening", written from descriptions of it, and "A regression-based high-pass modulation
pansharpening approach".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import quotient
from ..core.tags import Stored
from .injection import DetailGains, Injection, InjectionImages


@dataclass(frozen=True)
class MTFGLP(Injection[DetailGains]):
    """MTF-GLP-FS: F_b = M~_b + g_b (P - P_b), where P_b is P reduced by band b's own MTF and expanded again.

    g_b = cov(M~_b, P) / cov(P_b, P) is the fixed point of regressing the result on P at full scale.
    """

    def coefficients(self, images: InjectionImages) -> DetailGains:
        partners = images.partners()
        covariances = torch.stack([images.sharp_moments(*triple).covariance for triple in images.triples(partners)])
        return DetailGains(partners, quotient(covariances[:, 0, 1], covariances[:, 2, 1]))

    def inject(self, images: InjectionImages, fitted: DetailGains) -> Tensor:
        triples = zip(images.triples(fitted.partners), fitted.gains.tolist(), strict=True)
        return torch.cat([band + gain * (sharp - smooth) for (band, sharp, smooth), gain in triples])


@dataclass(frozen=True)
class Modulation(Stored, tag="high-pass modulation"):
    partners: Tensor  # (bands,): which sharp band is each band's P
    lines: Tensor  # (bands, 2): g and c


@dataclass(frozen=True)
class MTFGLPHPM(Injection[Modulation]):
    """MTF-GLP-HPM-R: F_b = M~_b (g_b P + c_b) / (g_b P_b + c_b), with the same P_b as in "mtf_glp".

    g_b = cov(M~_b, P_b) / var(P_b), and c_b gives g_b P + c_b the mean of the band.
    """

    def coefficients(self, images: InjectionImages) -> Modulation:
        lines = []
        for triple in images.triples(partners := images.partners()):
            moments = images.sharp_moments(*triple)
            gain = quotient(moments.covariance[0, 2], moments.covariance[2, 2])
            lines.append(torch.stack([gain, moments.mean[0] - gain * moments.mean[1]]))
        return Modulation(partners, torch.stack(lines))

    def inject(self, images: InjectionImages, fitted: Modulation) -> Tensor:
        triples = zip(images.triples(fitted.partners), fitted.lines.tolist(), strict=True)
        fused = [
            band + band * quotient(gain * (sharp - smooth), gain * smooth + offset)
            for (band, sharp, smooth), (gain, offset) in triples
        ]
        return torch.cat(fused)
