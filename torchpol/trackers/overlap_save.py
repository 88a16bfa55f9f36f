"""A butterfly filter and its gradient as products of spectra.

A block's even and odd samples are inputs of their own, so all transforms are at the symbol rate.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def spectra_of(received: Tensor) -> Tensor:
    """`(batch, 4, size)`. The size holds all the samples, so no output wraps round."""
    phases = [received[..., 0::2], received[..., 1::2]]
    size = 1 << (phases[0].shape[-1] - 1).bit_length()
    return torch.fft.fft(torch.cat([pad(each, (0, size - each.shape[-1])) for each in phases], 1))


def filtered(taps: Tensor, spectra: Tensor, symbols: int) -> Tensor:
    pairs = pad(taps, (0, 0, 0, 0, 0, 1)).unflatten(1, (-1, 2)).permute(0, 3, 2, 4, 1)
    responses = torch.fft.ifft(pairs.flatten(2, 3), spectra.shape[-1], norm="forward")
    return torch.fft.ifft((responses * spectra[:, None]).sum(2))[..., :symbols]


def gradient(error: Tensor, spectra: Tensor, taps: int) -> Tensor:
    """Cut to the filter's length, which keeps the convolution linear."""
    products = torch.fft.fft(error, spectra.shape[-1])[:, :, None] * spectra[:, None].conj()
    lags = torch.fft.fft(products, norm="forward")[..., : taps // 2 + 1]
    return lags.unflatten(2, (2, 2)).permute(0, 4, 2, 1, 3).flatten(1, 2)[:, :taps]
