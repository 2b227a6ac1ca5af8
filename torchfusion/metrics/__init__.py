"""Quality metrics for images of shape (bands, height, width), with an optional leading batch axis.

Each takes tensors or arrays of any real dtype and returns a tensor: a scalar for one image, one value per item for a
batch. NaN marks nodata and is left out. docs/metrics.md sets the conventions beside those of other scripts.
"""

from .full_reference import dd, ergas, psnr, q2n, rsnr, sam, score, ssim, uiqi
from .no_reference import d_lambda, d_s, qnr

__all__ = ["d_lambda", "d_s", "dd", "ergas", "psnr", "q2n", "qnr", "rsnr", "sam", "score", "ssim", "uiqi"]
