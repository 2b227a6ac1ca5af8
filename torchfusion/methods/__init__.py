"""The fusion methods, which `fuse(method=)` and `--method` take by name.

The baselines are **not their authors' code**, so say so if you cite their figures. None gives an uncertainty, and
none takes the model of a real pair. Unknown sensors are estimated as for any method.

**The paper's baselines**, "hardie", "zhang" and "aihs", use no spectral response. Nodata is filled smoothly, and that
of the coarse image is left out of the fits. They are stronger than their descriptions:

- "hardie" and "zhang" estimate the noise and the subspace's size as our methods do, so that ours have no advantage.
- Their regression has a ridge, chosen by generalised cross-validation. With few coarse pixels, a plain fit amplifies
  the sharp image's noise and falls below bicubic.
- "zhang" and "aihs" upsample by cubic interpolation with three back-projections, since plain interpolation leaves the
  sensor's blur in. "hardie" removes that in its last step.

**Hyperspectral fusion**, "r_fuse", "hysure" and "cnmf", uses the blur and the response. Each takes one coarse image,
with all others at full resolution. Bands with blurs of their own get the mean blur. The coarse image's nodata is left
out, and the sharp image's is filled from the coarse one. Vertex component analysis (VCA) always projects as for noisy
data, and has a fixed seed.

**Classical pansharpening**, "exp", "gsa", "bt_h", "bdsd_pc", "awlp", "mtf_glp" and "mtf_glp_hpm", has no setting but
the coarse sensor's MTF. F is the result, M a coarse band, M~ its 23-tap polynomial interpolation, and P the PAN. Any
whole ratio works. With several sharp bands, "bdsd_pc" mixes them all, and the others pair each coarse band with the one
that it is most correlated with. A pixel whose divisor is not positive gets no detail. With the coarse sensor given,
they take the sharp image as it lies, as published tables do, unless it is off by more than a coarse pixel.
"""

from typing import Any

from .adaptive import Adaptive
from .aihs import AdaptiveIHS
from .awlp import AWLP
from .base import Method
from .bdsd_pc import BDSDPC
from .bicubic import EXP, Bicubic
from .bt_h import BTH
from .closed_form import ClosedForm
from .cnmf import CNMF
from .gsa import GSA
from .hardie import Hardie
from .hmc import HMC
from .hysure import HySure
from .mtf_glp import MTFGLP, MTFGLPHPM
from .r_fuse import RFUSE
from .zhang import Zhang

# A new method is a file here and a line in this table.
METHODS: dict[str, Method[Any]] = {
    "hmc": HMC(),
    "paper": HMC.paper(),
    "closed_form": ClosedForm(),
    "adaptive": Adaptive(),
    "hardie": Hardie(),
    "zhang": Zhang(),
    "r_fuse": RFUSE(),
    "hysure": HySure(),
    "cnmf": CNMF(),
    "aihs": AdaptiveIHS(),
    "gsa": GSA(),
    "mtf_glp": MTFGLP(),
    "bdsd_pc": BDSDPC(),
    "bt_h": BTH(),
    "awlp": AWLP(),
    "mtf_glp_hpm": MTFGLPHPM(),
    "exp": EXP(),
    "bicubic": Bicubic(),
}


def resolve_method(method: str | Method[Any]) -> Method[Any]:
    """The settings that a name stands for. Settings stand for themselves."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, or settings such as HMC(), not {method!r}")
    return METHODS[method]
