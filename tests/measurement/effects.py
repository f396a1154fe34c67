"""Random scanners."""

import dataclasses

import numpy as np

import nkm_gpu as nkm
from nkm_gpu.measurement.chain import Chain
from nkm_gpu.measurement.cubic import SmoothCorrection
from nkm_gpu.measurement.elements import ElementCorrection
from nkm_gpu.measurement.gains import Gains
from nkm_gpu.measurement.heel import Heel, filter_effect
from nkm_gpu.measurement.pile_up import PileUp
from nkm_gpu.measurement.readout import Readout
from nkm_gpu.measurement.scatter import Scatter
from nkm_gpu.measurement.signal import Place

BINS = nkm.Detector.photon_counting([25, 45, 70], resolution=6).spectra(nkm.Spectrum.tube(120, bin_width=4))
TWO_WAYS = [field.name for field in dataclasses.fields(Chain) if field.name != "screening"]


def random_readings(random, shape):
    """(channels, views, rows, columns) of a lumpy shadow with air beside it."""
    paths = np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.2, shape[-1]) ** 2, 0)) * random.uniform(0.5, 1, (3, *shape))
    return nkm.forward_model(
        paths * np.reshape([16, 2, 0.02], (3, 1, 1, 1)), BINS, ["water", "bone", "iodine"], device="cpu"
    )


def random_chain(random, readings, *, is_cone=True):
    channels, views, rows, columns = readings.shape
    span = SmoothCorrection.spanning(readings.reshape(channels, -1), int(random.integers(1, 4)))
    terms = [len(list(span.terms(readings, degree))) for degree in (2, 3)]

    def for_each(make):
        return tuple(make(index) for index in range(channels))

    air = np.broadcast_to(np.exp(-(np.linspace(-1, 1, columns) ** 2)), (rows, columns))
    counter = PileUp.unfitted(BINS, random.uniform(1, 2, channels))
    return Chain(
        flux=for_each(lambda _: Gains(by_view=random.normal(0, 0.05, views))),
        cubic=dataclasses.replace(span, coefficients=random.normal(0, 1e-4, (terms[1], channels))),
        heel=for_each(lambda index: Heel(random.uniform(-1, 1, rows), *filter_effect(BINS[index]))),
        scatter=for_each(
            lambda _: Scatter(
                air, (0.5 * is_cone, 30 / columns), np.array([1.0, 3, 9]), random.uniform(0, 0.02, 3) * [1, 0, 1]
            )
        ),
        readout=for_each(lambda _: Readout(0, *random.uniform(-1, 1, 3) * [1e-4, 0.02, 0.03])),
        pile_up=dataclasses.replace(
            counter, losses=random.uniform(0.1, 0.3, channels), gains=random.uniform(0, 0.1, channels)
        ),
        air_level=for_each(lambda _: Gains(random.normal(0, 0.03))),
        gains=for_each(lambda _: Gains(random.normal(0, 0.02, (rows, columns)))),
        elements=ElementCorrection(
            span, random.normal(0, 2e-4, (2, channels, terms[0])), random.normal(size=(2, rows, columns)).astype("f4")
        ),
    )


def corrected(backend, chain, readings, at=None):
    at = at or Place(np.arange(readings.shape[1]))
    return np.array(
        [backend.download(own.readings) for own in chain.corrected(backend, list(readings), range(len(readings)), at)]
    )
