"""The peaks of a scan, found with no model of their shape. For a minimum, y is turned over."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from etes.design.arrays import Array, Mask

Places = NDArray[np.intp]

MOST_PLACES = 20_000  # more are thinned
MOST_NEIGHBOURS, MOST_AVERAGED = 26, 200
CLEAR = 7.0  # standard deviations by which a peak stands above the pass to a higher one
# And the share of y's range. A ridge that crosses a grid has bumps, so there it must be more.
PROMINENT, PROMINENT_ON_A_GRID = 0.01, 0.1
SMOOTH = 60.0  # y's range over its noise, that averaging aims for


@dataclass(frozen=True, eq=False)
class Peak:
    place: Array
    height: float
    inside: bool  # whether y falls from it to every edge of the scan
    cap: Array  # the places about it that are above half its height
    slopes: Mask  # for each of the terrain's places, whether uphill leads here


def steps_of(theta: Array) -> Array:
    """The usual step of each input. Values that all but coincide count as one."""
    gaps = np.diff(np.sort(theta, axis=0), axis=0)
    return np.asarray(np.ptp(theta, axis=0) / np.sum(gaps > gaps.max(axis=0) / 5, axis=0))


class Terrain:
    """Heights are medians over neighbours, so that one stray row makes no peak and no pass."""

    def __init__(self, theta: Array, y: Array, noise: float) -> None:
        places, which = np.unique(theta, axis=0, return_inverse=True)
        counts = np.bincount(which.ravel())
        heights = np.bincount(which.ravel(), y) / counts
        kept = np.sort(np.random.default_rng(0).permutation(len(places))[:MOST_PLACES])
        self.places, self._steps = places[kept], steps_of(theta)
        self._tree = KDTree(self.places / self._steps)
        self._neighbours = self._graph()
        self._raw = heights[kept]
        self.heights = np.median(self._raw[self._neighbours], axis=1)
        self.heights += 1e-9 * (self._raw - self.heights)  # medians tie beside a top
        self._edge = self._on_edge()
        self._noise = self._row_noise = noise / np.sqrt(np.median(counts))
        wanted = (SMOOTH * self._noise / max(np.ptp(self.heights), self._noise)) ** 2
        averaged = int(min(wanted, MOST_AVERAGED, len(kept) / 20))
        if averaged > 1:
            self.heights = self.heights[self._tree.query(self._tree.data, averaged)[1]].mean(axis=1)
        self._noise *= min(1.0, 1.3 / np.sqrt(max(averaged, 1)))
        self.base = float(self.heights.min())

    @property
    def is_level(self) -> bool:
        return bool(np.ptp(self.heights) <= CLEAR * self._noise)

    @property
    def best_edge(self) -> Array:
        return np.asarray(self.places[self._edge][self.heights[self._edge].argmax()])

    def nearest(self, place: Array) -> int:
        return int(self._tree.query(place / self._steps)[1])

    def peaks(self, noisier: float = 1.0) -> list[Peak]:
        """Highest first. `noisier` is the factor by which the noise is greater near the top."""
        heights, clear = self.heights, CLEAR * self._noise * max(noisier, 1.0)
        share = PROMINENT if self.places.shape[1] == 1 else PROMINENT_ON_A_GRID
        tops = self._merged(self._uphill(), max(clear, share * np.ptp(heights)))
        found = []
        # On an edge the neighbours lie inward, and raise the median.
        rim = np.where(self._edge, np.minimum(heights, self._raw + 2 * self._row_noise), -np.inf)
        for top in sorted(np.unique(tops), key=lambda top: -heights[top]):
            slopes = tops == top
            # A median lowers a sharp top. The second highest row about it is no stray.
            about = np.sort(self._raw[self._neighbours[top]])[-2] - 1.5 * self._row_noise
            inside = max(heights[top], about) - rim[slopes].max() > clear / 2
            half = (max(heights[top], about) + self.base) / 2
            cap = slopes & (heights >= min(half, heights[top]))
            found.append(
                Peak(self.places[top], heights[top], bool(inside), self.places[cap], slopes)
            )
        return found

    def _graph(self) -> Places:
        """For each place, itself and its neighbours."""
        count, n = self.places.shape
        if n == 1:
            return np.clip(np.arange(count)[:, None] + [0, -1, 1], 0, count - 1)
        return np.asarray(
            self._tree.query(self._tree.data, min(3**n, MOST_NEIGHBOURS + 1, count))[1]
        )

    def _links(self) -> tuple[Places, Places]:
        """Pairs of neighbours. On a spiral the nearest all lie along the track, so a plane is also
        cut into triangles, which join one turn to the next.
        """
        here = np.arange(len(self.places)).repeat(self._neighbours.shape[1])
        there = self._neighbours.ravel()
        if self.places.shape[1] == 2:
            corners = Delaunay(self._tree.data - self._tree.mins, qhull_options="QJ").simplices
            across = np.roll(corners, 1, axis=1).ravel()
            # The long sides of the triangles along the rim join places that are no neighbours.
            sides = np.linalg.norm(
                self._tree.data[corners.ravel()] - self._tree.data[across], axis=1
            )
            short = sides <= 3 * np.quantile(sides, 0.9)
            return np.r_[here, corners.ravel()[short]], np.r_[there, across[short]]
        return here, there

    def _on_edge(self) -> Mask:
        low, high = self.places.min(axis=0), self.places.max(axis=0)
        count, n = self.places.shape
        near = np.maximum(self._steps, (high - low) / count ** (1 / n) * (n > 1)) / 2
        return np.asarray(((self.places < low + near) | (self.places > high - near)).any(axis=1))

    def _uphill(self) -> Places:
        """The top that each place leads to."""
        rank = np.argsort(np.argsort(self.heights))
        steps = self._neighbours[np.arange(len(rank)), rank[self._neighbours].argmax(axis=1)]
        while np.any(steps != steps[steps]):
            steps = steps[steps]
        return np.asarray(steps)

    def _merged(self, tops: Places, prominence: float) -> Places:
        """From the highest pass down, a top too little above its pass joins the higher one."""
        heights = self.heights
        here, there = self._links()
        here, there = here[tops[here] != tops[there]], there[tops[here] != tops[there]]
        passes = np.minimum(heights[here], heights[there])
        order = np.argsort(-passes)
        pairs = np.sort([tops[here][order], tops[there][order]], axis=0)
        order = order[np.sort(np.unique(pairs[0] * len(tops) + pairs[1], return_index=True)[1])]
        joined, apart = np.arange(len(tops)), {int(tops[heights.argmax()])}

        def root(top: int) -> int:
            while joined[top] != top:
                joined[top] = joined[joined[top]]
                top = joined[top]
            return int(top)

        for i in order:
            low, high = sorted((root(tops[here[i]]), root(tops[there[i]])), key=heights.__getitem__)
            if low != high and heights[low] - passes[i] > prominence:
                apart |= {low, high}
            elif low not in apart or heights[low] == heights[high]:
                joined[low] = high
        # A patch of rows that touches no other shows no pass, and so no peak of its own.
        highest = root(tops[heights.argmax()])
        roots = {top: root(top) if root(top) in apart else highest for top in np.unique(tops)}
        return np.array([roots[top] for top in tops])
