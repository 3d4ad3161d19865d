"""Local quadratic models within the unit cube, many at once: their points, their fit and their Newton steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FINER = 16  # steps end on a grid this much finer than their stencil, so that models close together share points


@dataclass(frozen=True)
class Stencil:
    """Two offsets along each axis, on both sides where there is room. Arrays are over (model, axis)."""

    centre: np.ndarray
    near: np.ndarray
    far: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, reach: np.ndarray) -> Stencil:
        near = np.where(centre > 0.5, -1, 1) * reach[:, None]
        return cls(centre, near, np.where(abs(centre - near - 0.5) <= 0.5, -near, 2 * near))

    @property
    def points(self) -> np.ndarray:
        """Over (model, point, axis): the near offsets, the far ones, and the near ones in pairs."""
        axes = np.eye(self.centre.shape[1])
        near, far = self.near[:, None] * axes, self.far[:, None] * axes
        i, j = np.triu_indices(len(axes), 1)
        return self.centre[:, None] + np.concatenate([near, far, near[:, i] + near[:, j]], axis=1)

    def fit(self, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian at the centre, from the rise to each of `points`."""
        size = self.centre.shape[1]
        near, far, both = np.split(np.nan_to_num(rises), [size, 2 * size], axis=1)
        bend = 2 * (near / self.near - far / self.far) / (self.near - self.far)
        hessian, (i, j) = bend[:, None] * np.eye(size), np.triu_indices(size, 1)
        hessian[:, i, j] = hessian[:, j, i] = (both - near[:, i] - near[:, j]) / (self.near[:, i] * self.near[:, j])
        return near / self.near - bend * self.near / 2, hessian

    def leaps(self, gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A few points along each projected Newton step uphill, and the rise that it promises."""
        free = np.where(gradient > 0, self.centre < 1, self.centre > 0)
        bends, directions = np.linalg.eigh(hessian * free[:, None] * free[:, :, None])
        slopes = np.einsum("mad,ma->md", directions, gradient * free)
        # Whichever way the surface bends, go uphill, and no further than across the cube.
        lengths = slopes / np.maximum(np.maximum(abs(bends), abs(slopes)), np.finfo(float).tiny)
        step = np.einsum("mad,md->ma", directions, lengths) * free
        room = np.where(step > 0, 1 - self.centre, self.centre)
        to_a_face = np.where(room > 0, room / np.maximum(abs(step), np.finfo(float).eps), np.inf).min(1)
        shares = np.stack(np.broadcast_arrays(1, 0.25, np.minimum(to_a_face, 2)), axis=1)
        points = self.centre[:, None] + shares[..., None] * step[:, None]
        grid = abs(self.near[:, None]) / FINER
        return (np.round(points / grid) * grid).clip(0, 1), (slopes * lengths).sum(1) / 2
