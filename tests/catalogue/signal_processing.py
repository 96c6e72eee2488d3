"""Denoising, recovery, filter design, communications and quantum states."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def _noisy_steps(n, seed):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.uniform(-2, 2, 5), n // 5) + 0.3 * rng.standard_normal(n)


def _complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _cosines(low, high, taps):
    return np.cos(np.outer(np.linspace(low, high, 60) * np.pi, np.arange(taps)))


def _steering(degrees, antennas):
    return np.exp(1j * np.pi * np.outer(np.sin(np.radians(degrees)), np.arange(antennas)))


def total_variation_denoising():
    x = cp.Variable(100)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - _noisy_steps(100, 0)) + 2 * cp.tv(x)))


def trend_filtering():
    prices = np.cumsum(_noisy_steps(80, 1))
    second_difference = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(78, 80))
    trend = cp.Variable(80)
    cost = cp.sum_squares(trend - prices) / 2 + 10 * cp.norm1(second_difference @ trend)
    return cp.Problem(cp.Minimize(cost))


def smoothing_within_a_noise_budget():
    x = cp.Variable(60)
    budget = cp.norm(x - _noisy_steps(60, 2)) <= 3
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(x))), [budget])


def image_inpainting():
    rng = np.random.default_rng(3)
    image = np.kron(rng.uniform(0, 255, (2, 2)), np.ones((4, 4))) + rng.normal(0, 5, (8, 8))
    known = rng.random((8, 8)) < 0.6
    pixels = cp.Variable((8, 8))
    return cp.Problem(cp.Minimize(cp.tv(pixels)), [cp.multiply(known, pixels) == known * image])


def basis_pursuit():
    rng = np.random.default_rng(4)
    A = rng.standard_normal((30, 80))
    x = cp.Variable(80)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A[:, :5] @ rng.standard_normal(5)])


def complex_sparse_recovery():
    rng = np.random.default_rng(5)
    A = _complex_normal(rng, 12, 20)
    seen = A[:, :3] @ _complex_normal(rng, 3) + 0.1 * _complex_normal(rng, 12)
    x = cp.Variable(20, complex=True)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(A @ x - seen) <= 0.6])


def spike_deconvolution():
    rng = np.random.default_rng(6)
    pulse = np.exp(-(np.linspace(-2, 2, 9) ** 2))
    seen = np.convolve(pulse, rng.random(50) < 0.1) + 0.05 * rng.standard_normal(58)
    spikes = cp.Variable(50)
    cost = cp.norm(cp.convolve(pulse, spikes) - seen) + 0.1 * cp.sum(spikes)
    return cp.Problem(cp.Minimize(cost), [spikes >= 0])


def lowpass_filter():
    h = cp.Variable(12)
    passband = _cosines(0, 0.3, 12) @ h
    leakage = cp.max(cp.abs(_cosines(0.4, 1, 12) @ h))
    return cp.Problem(cp.Minimize(leakage), [passband <= 1.05, passband >= 0.95])


def fractional_delay_filter():
    frequencies = np.linspace(0, 0.9 * np.pi, 50)
    response = np.exp(-1j * np.outer(frequencies, np.arange(10)))
    h = cp.Variable(10)
    error = cp.max(cp.abs(response @ h - np.exp(-4.3j * frequencies)))
    return cp.Problem(cp.Minimize(error), [cp.sum(h) == 1])


def channel_equaliser():
    g = cp.Variable(15)
    combined = cp.convolve(np.array([0.4, 1, -0.5, 0.3, 0.1]), g)
    interference = cp.norm1(cp.hstack([combined[:6], combined[7:]]))
    return cp.Problem(cp.Minimize(interference), [combined[6] == 1, cp.sum_squares(g) <= 0.7])


def sidelobe_beamformer():
    sidelobes = _steering(np.r_[-90:-5:5, 30:91:5], 8)
    w = cp.Variable(8, complex=True)
    return cp.Problem(cp.Minimize(cp.norm_inf(sidelobes @ w)), [_steering([10], 8) @ w == 1])


def minimum_variance_beamformer():
    jammers = _steering([-40, 25], 6)
    covariance = 5 * jammers.conj().T @ jammers + np.eye(6)
    w = cp.Variable(6, complex=True)
    gain = cp.real(_steering([0], 6)[0] @ w) >= 1 + 0.3 * cp.norm(w)
    return cp.Problem(cp.Minimize(cp.quad_form(w, covariance)), [gain])


def peak_power_reduction():
    rng = np.random.default_rng(7)
    synthesis = np.exp(2j * np.pi * np.outer(np.arange(64), np.arange(16)) / 64)
    data = synthesis[:, :11] @ 1j ** rng.integers(0, 4, 11)
    tones = cp.Variable(5, complex=True)
    peak = cp.norm_inf(data + synthesis[:, 11:] @ tones)
    return cp.Problem(cp.Minimize(peak), [cp.abs(tones) <= 0.5])


def water_filling():
    noise = np.random.default_rng(8).uniform(0.1, 2, 20)
    power = cp.Variable(20)
    rate = cp.sum(cp.log1p(power / noise))
    return cp.Problem(cp.Maximize(rate), [power >= 0, cp.sum(power) == 5])


def channel_capacity():
    channel = np.random.default_rng(9).dirichlet(0.5 * np.ones(8), 6).T
    p = cp.Variable(6)
    information = cp.sum(cp.entr(channel @ p)) + (channel * np.log(channel)).sum(axis=0) @ p
    return cp.Problem(cp.Maximize(information / np.log(2)), [p >= 0, cp.sum(p) == 1])


def transmit_covariance():
    H = _complex_normal(np.random.default_rng(10), 3, 3)
    Q = cp.Variable((3, 3), hermitian=True)
    rate = cp.log_det(np.eye(3) + H @ Q @ H.conj().T)
    return cp.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.trace(Q)) <= 2])


def phase_retrieval():
    rng = np.random.default_rng(11)
    A = rng.standard_normal((25, 4))
    seen = (A @ rng.standard_normal(4)) ** 2 + 0.2 * rng.standard_normal(25)
    X = cp.Variable((4, 4), PSD=True)
    misfit = cp.norm1(cp.sum(cp.multiply(A @ X, A), axis=1) - seen)
    return cp.Problem(cp.Minimize(misfit + cp.trace(X)))


def quantum_state_tomography():
    rng = np.random.default_rng(12)
    probes, pure = _complex_normal(rng, 14, 3), _complex_normal(rng, 3)
    seen = np.abs(probes @ pure / np.linalg.norm(pure)) ** 2 + 0.3 * rng.standard_normal(14)
    state = cp.Variable((3, 3), hermitian=True)
    predicted = cp.real(cp.diag(probes @ state @ probes.conj().T))
    constraints = [state >> 0, cp.real(cp.trace(state)) == 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(predicted - seen)), constraints)


def background_separation():
    rng = np.random.default_rng(13)
    frames = np.outer(rng.uniform(1, 2, 6), rng.uniform(1, 2, 5)) + 3 * (rng.random((6, 5)) < 0.1)
    background, motion = cp.Variable((6, 5)), cp.Variable((6, 5))
    cost = cp.normNuc(background) + 0.45 * cp.sum(cp.abs(motion))
    return cp.Problem(cp.Minimize(cost), [background + motion == frames])


def emission_tomography():
    rng = np.random.default_rng(14)
    detectors = rng.random((60, 16)) * (rng.random((60, 16)) < 0.4)
    counts = rng.poisson(detectors @ rng.uniform(0, 30, 16) + 1)
    activity = cp.Variable(16, nonneg=True)
    rates = detectors @ activity + 1
    return cp.Problem(cp.Maximize(counts @ cp.log(rates) - cp.sum(rates)))


def audio_declipping():
    basis = np.cos(np.pi * np.outer(np.arange(64) + 0.5, np.arange(32)) / 64)
    sound = basis[:, [3, 7, 18]] @ [1, 0.6, 0.3]
    clipped = np.abs(sound) > 0.8
    spectrum = cp.Variable(32)
    restored = basis @ spectrum
    constraints = [
        cp.abs(restored[~clipped] - sound[~clipped]) <= 0.02,
        cp.multiply(np.sign(sound[clipped]), restored[clipped]) >= 0.8,
    ]
    return cp.Problem(cp.Minimize(cp.norm1(spectrum)), constraints)
