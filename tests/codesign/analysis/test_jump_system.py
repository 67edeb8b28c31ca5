from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from support.direct import kronecker_radius
from support.generated import generators, random_system, random_transitions

from codesign import ConvergenceError, InputError, JumpSystem
from codesign.analysis.stability import lyapunov, radius
from codesign.analysis.stability.batch import JumpBatch

EACH_STABLE = [[[0, 2], [0, 0.5]], [[0.5, 0], [2, 0]]], [[0.5, 0.5], [0.5, 0.5]]
EACH_UNSTABLE = [[[2, 1], [0, 0]], [[0, 1], [0, 2]]], [[0.1, 0.9], [0.9, 0.1]]
LOPSIDED = (
    [[[0.9, 0.8], [0, 0.5]], [[0.4, 0], [0.9, 0.7]], [[1.1, -0.3], [0.2, 0.1]]],
    [[0.1, 0.8, 0.1], [0.1, 0.2, 0.7], [0.6, 0.1, 0.3]],
)


@pytest.fixture(params=["as chosen", "iterative"])
def any_method(request, monkeypatch):
    """Run once as the product chooses, and once with the iterative methods forced and nothing to fall back on."""
    if request.param == "iterative":
        for module in radius, lyapunov:
            monkeypatch.setattr(module, "DENSE_UP_TO", 6)
            monkeypatch.setattr(module, "DENSE_AS_LAST_RESORT", 6)


def is_lyapunov(certificate):
    expected = np.tensordot(certificate.transitions, certificate.matrices, 1)
    decrease = certificate.matrices - certificate.modes.mT @ expected @ certificate.modes
    return min(np.linalg.eigvalsh(certificate.matrices).min(), np.linalg.eigvalsh(decrease).min()) > 0


@pytest.mark.parametrize(("system", "expected"), [(EACH_STABLE, 2.125), (EACH_UNSTABLE, 0.4), (LOPSIDED, 0.66011340)])
@pytest.mark.parametrize("method", ["lyapunov", "lmi"])
def test_reference_radii(system, expected, method):
    system = JumpSystem(*system)
    assert system.spectral_radius() == pytest.approx(expected, rel=1e-7)
    certificate = system.certificate(method)
    assert certificate is None if expected > 1 else certificate.verified and is_lyapunov(certificate)


@pytest.mark.usefixtures("any_method")
@given(generators)
def test_the_radius_equals_the_kronecker_formula(generator):
    modes, transitions = random_system(generator, most_states=6)
    system, expected = JumpSystem(modes, transitions), kronecker_radius(modes, transitions)
    assert system.spectral_radius() == pytest.approx(expected, rel=1e-8)
    assert system.is_stable() == (expected < 1)


@given(generators)
def test_the_radius_and_the_lmis_agree(generator):
    system = JumpSystem(*random_system(generator, 3, 3))
    assume(abs(system.spectral_radius() - 1) > 1e-3)
    assert (system.certificate("lmi") is not None) == (system.spectral_radius() < 1)


def hard_system(name):
    generator = np.random.default_rng(7)
    modes, transitions = generator.standard_normal((3, 7, 7)), np.full((3, 3), 0.1) + 0.7 * np.eye(3)
    turn = np.linalg.qr(generator.standard_normal((7, 7)))[0]
    match name:
        case "slowly mixing":
            transitions = np.full((3, 3), 1e-7) + (1 - 3e-7) * np.eye(3)
        case "periodic":
            transitions = np.roll(np.eye(3), 1, axis=1)
        case "periodic with a choice":
            transitions = np.array([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]])
        case "phases":
            modes = generator.standard_normal((10, 7, 7))
            transitions = np.kron(np.roll(np.eye(5), 1, axis=1), [[0.3, 0.7]] * 2)
        case "reducible":
            transitions = np.array([[0.5, 0.3, 0.2], [0, 0.4, 0.6], [0, 0.9, 0.1]])
        case "Jordan blocks":
            modes = np.array([np.eye(7) + weight * np.eye(7, k=1) for weight in (1e-3, 2e-3, 0)])
            modes[:, 2:, 2:] *= 0.5
        case "nilpotent modes":
            modes = np.array([turn @ np.eye(7, k=shift) @ turn.T for shift in (1, -1, 2)])
        case "rotations":
            modes = np.linalg.qr(modes)[0]
    return modes, transitions


@pytest.mark.usefixtures("any_method")
@pytest.mark.parametrize("target", [1 - 1e-5, 1 + 1e-5])
@pytest.mark.parametrize("spread", [1, 1e6])
@pytest.mark.parametrize(
    "name",
    [
        "slowly mixing",
        "periodic",
        "periodic with a choice",
        "phases",
        "reducible",
        "Jordan blocks",
        "nilpotent modes",
        "rotations",
    ],
)
def test_where_iterations_go_wrong(name, spread, target):
    modes, transitions = hard_system(name)
    modes = modes * np.sqrt(target / (1 if name == "Jordan blocks" else kronecker_radius(modes, transitions)))
    scale = np.geomspace(1, spread, 7)
    system = JumpSystem(modes * np.divide.outer(scale, scale), transitions)
    assert system.spectral_radius() == pytest.approx(target, abs=1e-9)
    assert system.is_stable() == (target < 1)
    assert (system.certificate() is not None) == (target < 1)


@pytest.mark.usefixtures("any_method")
@pytest.mark.parametrize("name", ["periodic", "phases", "slowly mixing"])
def test_second_moments_are_stationary(name):
    modes, transitions = hard_system(name)
    modes = modes * np.sqrt(0.9 / kronecker_radius(modes, transitions))
    injected = modes @ modes.mT
    moments = JumpSystem(modes, transitions).second_moments(injected)
    np.testing.assert_allclose(
        np.tensordot(transitions.T, modes @ moments @ modes.mT + injected, 1), moments, atol=1e-8
    )


@pytest.mark.usefixtures("any_method")
@given(generators)
def test_a_pattern_beside_any_chain_has_the_kronecker_radius_and_stationary_moments(generator):
    pattern = np.roll(np.eye(generator.integers(2, 7)), 1, axis=1)
    chain = np.kron(pattern, random_transitions(generator, generator.integers(2, 5)))
    order = generator.permutation(len(chain))
    chain, modes = chain[np.ix_(order, order)], generator.standard_normal((len(chain), 5, 5))
    modes *= np.sqrt(0.9 / kronecker_radius(modes, chain))
    system, injected = JumpSystem(modes, chain), np.tile(np.eye(5), (len(chain), 1, 1))
    assert system.spectral_radius() == pytest.approx(0.9, rel=1e-8)
    assert is_lyapunov(system.certificate())
    moments = system.second_moments(injected)
    assert np.tensordot(chain.T, modes @ moments @ modes.mT + injected, 1) == pytest.approx(moments, abs=1e-7)


@given(generators)
def test_second_moments_count_a_state_that_is_passed_once(generator):
    chain = np.zeros((5, 5))
    chain[:2, 2:], chain[2:, 0] = generator.dirichlet([1, 1, 1], 2), 1
    moments = JumpSystem(np.tile(0.9 * np.eye(9), (5, 1, 1)), chain).second_moments(np.tile(np.eye(9), (5, 1, 1)))
    assert moments[:, 0, 0].sum() == pytest.approx(5 / (1 - 0.9**2))


def test_all_modes_nilpotent():
    system = JumpSystem([np.eye(20, k=1), 3 * np.eye(20, k=2)], [[0.3, 0.7], [0.6, 0.4]])
    assert (system.spectral_radius(), system.is_stable()) == (0, True)


@pytest.mark.parametrize("mode", [[[1]], [[0.6, 0.8], [-0.8, 0.6]], [[1, 1], [0, 1]]])
def test_a_system_on_the_limit_is_never_called_stable(mode):
    system = JumpSystem([mode], [[1]])
    assert system.is_stable() is None
    assert system.certificate() is None


def test_failure_to_converge_is_no_number(monkeypatch):
    from scipy.sparse import linalg

    def give_up(*arguments, **keywords):
        raise linalg.ArpackNoConvergence("no convergence", [], [])

    monkeypatch.setattr(linalg, "eigs", give_up)
    system = JumpSystem(np.random.default_rng(0).standard_normal((2, 60, 60)) / 20, [[0.3, 0.7], [0.6, 0.4]])
    with pytest.raises(ConvergenceError):
        system.spectral_radius()
    assert system.is_stable() is None


def test_changed_matrices_are_not_verified():
    certificate = JumpSystem(*LOPSIDED).certificate()
    assert not replace(certificate, matrices=-certificate.matrices).verified
    assert not replace(certificate, modes=1.3 * certificate.modes).verified
    assert not replace(certificate, transitions=certificate.transitions.T).verified


@given(generators)
def test_a_batch_agrees_with_the_kronecker_formula(generator):
    modes, transitions = generator.standard_normal((12, 3, 3, 3)) * 0.55, random_transitions(generator, 3)
    expected = np.array([kronecker_radius(each, transitions) < 1 for each in modes])
    np.testing.assert_array_equal(JumpBatch(modes, transitions).verdicts(), [expected, ~expected])


@pytest.mark.parametrize(
    ("modes", "transitions", "message"),
    [
        ([[1, 2], [3, 4]], [[1]], "square matrices"),
        ([[[1j]]], [[1]], "real"),
        ([[[np.nan]]], [[1]], "finite"),
        ([[[1]], [[1]]], [[1]], "2 rows"),
        ([[[1]]], [[0.9]], "sums to 0.9"),
    ],
)
def test_bad_systems_are_refused(modes, transitions, message):
    with pytest.raises(InputError, match=message):
        JumpSystem(modes, transitions)
