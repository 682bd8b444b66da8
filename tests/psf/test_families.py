import numpy as np
import pytest

import napari_surelet as sl
from napari_surelet.errors import InputError
from napari_surelet.psf.airy import Airy
from napari_surelet.psf.families import FAMILIES, resolve_psf
from napari_surelet.psf.gaussian import Gaussian
from napari_surelet.psf.parametrization import UnknownPSF
from napari_surelet.psf.widefield import Widefield


@pytest.mark.parametrize("name", FAMILIES)
def test_a_form_gets_help_for_every_argument_of_a_public_model(name):
    family = FAMILIES[name]
    assert all(parameter.help.endswith(".") for parameter in family.parameters.values())
    assert getattr(sl, family.model.__name__) is family.model


def test_a_form_is_told_what_is_required_the_defaults_and_the_units():
    parameters = FAMILIES["spinning-disk"].parameters
    assert [name for name, it in parameters.items() if it.required] == ["na", "wavelength"]
    assert (parameters["pinhole"].default, parameters["wavelength"].unit) == (1, "µm")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_parametrization_builds_psfs_near_the_width_it_starts_from(name):
    assert resolve_psf(f" {name.upper()} ", 2).name == name
    parametrization = FAMILIES[name].parametrization(2)
    psf = parametrization.build(parametrization.start((4.0, 4.0)))
    assert psf.fwhm[name == "motion" :] == pytest.approx((4, 4)[name == "motion" :], rel=0.05)


@pytest.mark.parametrize("psf", ["auto", "sted", Airy(), Widefield(), sl.Confocal(pinhole=2)])
def test_what_is_left_open_is_to_be_estimated(psf):
    assert isinstance(resolve_psf(psf, 2), UnknownPSF)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_one_width_serves_every_axis(ndim):
    assert resolve_psf(Gaussian(3), ndim).fwhm == (3,) * ndim


def test_any_object_with_a_kernel_and_a_width_is_taken_as_it_is():
    class Own:
        fwhm = (1.0, 1.0)

        def kernel(self):
            return np.pad([[20.0]], 10, constant_values=1)

    np.testing.assert_allclose(resolve_psf(Own(), 2).kernel(), Own().kernel() / 460)


@pytest.mark.parametrize(
    ("psf", "ndim", "words"),
    [
        ("gausian", 2, 'did you mean "gaussian"'),
        ("airy", 3, "is 2-D"),
        ("widefield", 1, "2-D or 3-D"),
        (Gaussian, 2, "call it"),
        (Gaussian((2, 3)), 3, "2 widths"),
    ],
)
def test_a_psf_that_cannot_serve_is_refused(psf, ndim, words):
    with pytest.raises(InputError, match=words):
        resolve_psf(psf, ndim)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_familys_model_is_public_so_that_a_copied_script_can_name_it(family):
    assert getattr(sl, family.model.__name__) is family.model
