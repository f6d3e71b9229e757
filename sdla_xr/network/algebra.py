"""S-matrix algebra on plain arrays: products, inverses, the star product, and renormalizing.

Arrays have the shape (out, in, ...). With the two matrix axes first, a 2 x 2 product is a few
operations on long vectors, which is much faster than a LAPACK call for each frequency.
"""

import numpy as np

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# Up to these sizes, loops over the entries are faster than numpy's stacked routines (empirical).
_MAX_UNROLLED_PRODUCT = 4
_MAX_UNROLLED_SOLVE = 8
# Elimination without pivoting amplifies rounding by about 1 / pivot. The matrices here have
# entries near 1, so this limit costs little more than one digit.
_MIN_PIVOT = 0.05
# Added to the diagonal of an exactly singular loop: a loss just above double precision's rounding.
_LOOP_LOSS = 1e-13


def matrix_first(s: np.ndarray) -> np.ndarray:
    """Turn (..., out, in) into a contiguous (out, in, ...)."""
    return np.ascontiguousarray(np.moveaxis(s, (-2, -1), (0, 1)))


def matrix_last(s: np.ndarray) -> np.ndarray:
    """Turn (out, in, ...) into a view of shape (..., out, in)."""
    return np.moveaxis(s, (0, 1), (-2, -1))


def identity(like: np.ndarray) -> np.ndarray:
    """Return an identity matrix that broadcasts against `like`."""
    size = like.shape[0]
    return np.eye(size).reshape(size, size, *[1] * (like.ndim - 2))


def mul(a: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return the matrix product of the arguments."""
    for b in others:
        shape = len(a), b.shape[1], *np.broadcast_shapes(a.shape[2:], b.shape[2:])
        a = _mul_into(a, b, np.empty(shape, np.result_type(a, b)))
    return a


def _mul_into(
    a: np.ndarray, b: np.ndarray, out: np.ndarray, plus: np.ndarray | None = None
) -> np.ndarray:
    """Write `a b + plus` to `out`, a row at a time, because large temporaries are slow."""
    if max(*a.shape[:2], b.shape[1]) > _MAX_UNROLLED_PRODUCT or not len(b):
        matrix_last(out)[...] = matrix_last(a) @ matrix_last(b)
        return out if plus is None else np.add(out, plus, out=out)
    term = np.empty(out.shape[1:], out.dtype)
    # With axes of 1 where a stack is shallower, a row of `b` or `plus` broadcasts as an entry does.
    b = b[:, :, *[None] * (out.ndim - b.ndim)]
    plus = plus if plus is None else plus[:, :, *[None] * (out.ndim - plus.ndim)]
    for i in range(len(out)):
        total = np.multiply(a[i, 0], b[0], out=out[i])
        for k in range(1, len(b)):
            total += np.multiply(a[i, k], b[k], out=term)
        if plus is not None:
            total += plus[i]
    return out


def inv(a: np.ndarray, rounding: float = 0.0) -> np.ndarray:
    """Return the inverse, which is NaN or infinite where there is none.

    `rounding` is added to the diagonal of exactly singular matrices to give them one.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        result = _inverse(a)
        if rounding and not np.isfinite(result.sum()):
            singular = ~np.isfinite(result).all(axis=(0, 1))
            result[:, :, singular] = _inverse(
                a[:, :, singular] + rounding * np.eye(len(a))[..., None]
            )
    return result


def _inverse(a: np.ndarray) -> np.ndarray:
    if len(a) == 1:
        return 1 / a
    if len(a) == 2:
        scale = 1 / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
        result = np.empty(a.shape, scale.dtype)
        result[0, 0], result[1, 1] = a[1, 1] * scale, a[0, 0] * scale
        scale = -scale
        result[0, 1], result[1, 0] = a[0, 1] * scale, a[1, 0] * scale
        return result
    stack = matrix_last(a)
    try:
        return matrix_first(np.linalg.inv(stack))
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.det(stack)) > 0)[..., None, None]
        regular = np.linalg.inv(np.where(singular, np.eye(len(a)), stack))
        return matrix_first(np.where(singular, np.nan, regular))


def round_trips(a: np.ndarray) -> np.ndarray:
    """Return (I - a)^-1, the sum of all round trips between two reflectors.

    It is singular between two opens (blocking capacitors at DC). Nothing enters that loop, so any
    finite value gives the right result.
    """
    return inv(identity(a) - a, rounding=_LOOP_LOSS)


def split_blocks(s: np.ndarray, inputs: int | None = None) -> Blocks:
    """Return the blocks S11, S12, S21, S22 of a network whose first ports are its inputs."""
    n = len(s) // 2 if inputs is None else inputs
    return s[:n, :n], s[:n, n:], s[n:, :n], s[n:, n:]


def join_blocks(s11: np.ndarray, s12: np.ndarray, s21: np.ndarray, s22: np.ndarray) -> np.ndarray:
    """Return the matrix that has these blocks."""
    stack = np.broadcast_shapes(*(block.shape[2:] for block in (s11, s12, s21, s22)))
    n, size = len(s11), len(s11) + len(s22)
    s = np.empty((size, size, *stack), complex)
    s[:n, :n], s[:n, n:], s[n:, :n], s[n:, n:] = s11, s12, s21, s22
    return s


def star(a: np.ndarray, b: np.ndarray, shared: int | None = None) -> np.ndarray:
    """Join the last `shared` ports of `a` to the first of `b` (Redheffer's star product).

    With T = (I - A22 B11)^-1::

        S11 = A11 + A12 B11 T A21       S12 = A12 (B12 + B11 T A22 B12)
        S21 = B21 T A21                 S22 = B22 + B21 T A22 B12
    """
    shared = len(a) // 2 if shared is None else shared
    a11, a12, a21, a22 = split_blocks(a, len(a) - shared)
    b11, b12, b21, b22 = split_blocks(b, shared)
    size, stack = len(a11) + len(b22), np.broadcast_shapes(a.shape[2:], b.shape[2:])
    s = np.empty((size, size, *stack), complex)
    s11, s12, s21, s22 = split_blocks(s, len(a11))
    trips = round_trips(mul(a22, b11))
    # The waves that enter b at the joint: first for a wave into a, then for one into b.
    into_b = mul(trips, a21)
    _mul_into(b21, into_b, s21)
    _mul_into(a12, mul(b11, into_b), s11, a11)
    into_b = mul(trips, mul(a22, b12))
    _mul_into(b21, into_b, s22, b22)
    _mul_into(a12, _mul_into(b11, into_b, np.empty(into_b.shape, complex), b12), s12)
    return s


def swap_sides(s: np.ndarray) -> np.ndarray:
    """Return the network with its inputs and outputs exchanged."""
    return np.roll(s, len(s) // 2, axis=(0, 1))


def remove_left(a: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the `b` for which `star(a, b)` is `total`; not finite where `a` passes nothing."""
    a11, a12, a21, a22 = split_blocks(a)
    t11, t12, t21, t22 = split_blocks(total)
    with np.errstate(invalid="ignore", over="ignore"):
        a12_inverse, a21_inverse = inv(a12), inv(a21)
        reflected = mul(a12_inverse, t11 - a11, a21_inverse)  # B11 T, in the terms of `star`
        backward = mul(a12_inverse, t12)
        undo_trips = inv(identity(reflected) + mul(a22, reflected))  # T^-1
        b11, b21 = mul(reflected, undo_trips), mul(t21, a21_inverse, undo_trips)
        b12, b22 = backward - mul(b11, a22, backward), t22 - mul(b21, a22, backward)
        return join_blocks(b11, b12, b21, b22)


def remove_right(b: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Return the `a` for which `star(a, b)` is `total`; not finite where `b` passes nothing."""
    return swap_sides(remove_left(swap_sides(b), swap_sides(total)))


def load_ports(s: np.ndarray, load: np.ndarray) -> np.ndarray:
    """End the last ports of `s` in the S matrix `load`: S11 + S12 L (I - S22 L)^-1 S21."""
    s11, s12, s21, s22 = split_blocks(s, len(s) - len(load))
    return s11 + mul(s12, load, round_trips(mul(s22, load)), s21)


def change_reference(s: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return S at the reference impedances `new`. Those and `old` have the port axis first.

    S' = K (S - G) (I - G S)^-1 K^-1, with G = (new - old) / (new + old) and
    K = (new + old) / (2 sqrt(new old)) on the diagonal. No Z matrix is needed.
    """
    gamma = (new - old) / (new + old)
    k = (new + old) / (2 * np.sqrt(new) * np.sqrt(old))
    n, diagonal = len(s), np.arange(len(s))
    stack = np.broadcast_shapes(s.shape[2:], gamma.shape[1:])
    stacked = np.empty((2 * n, n, *stack), complex)  # I - G S on top of S - G
    stacked[n:] = s
    np.multiply(stacked[n:], -gamma[:, None], out=stacked[:n])
    stacked[diagonal, diagonal] += 1
    stacked[n + diagonal, diagonal] -= gamma
    result = _divide_in_place(stacked) if n <= _MAX_UNROLLED_SOLVE else None
    if result is None:
        result = mul(s - identity(s) * gamma[:, None], inv(identity(s) - gamma[:, None] * s))
    if np.ptp(k):
        result *= k[:, None] / k[None]
    return result


def _divide_in_place(stacked: np.ndarray) -> np.ndarray | None:
    """Return B A^-1 for A on top of B, by column elimination; None if that needs pivoting."""
    n = stacked.shape[1]
    for k in range(n):
        if not np.abs(stacked[k, k]).min(initial=1) > _MIN_PIVOT:
            return None
        column = stacked[k + 1 :, k]
        column *= 1 / stacked[k, k]
        for j in range(n):
            if j != k:
                stacked[k + 1 :, j] -= column * stacked[k, j]
    return stacked[n:]
