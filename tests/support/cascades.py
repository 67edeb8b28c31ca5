"""Cascades for tests, and a slow second method that shares no code with the product's."""

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, eigs

from codesign import Study

STEP = 0.01
#: The second method's grid. Every latency and dead time is a multiple of it.
GRID = STEP / 2


def cascade(ratio=2, outer=None, inner=None, dead_times=(0.0, 0.0), values=None, **tables):
    """Return two lags under two PI controllers. `dead_times` has the outer one first."""
    study = Study(
        plant={"num": [1], "den": [0.2, 1], "dead_time": dead_times[0]},
        controller={"kind": "pi", "kp": 1.0, "ki": 5.0, "period": ratio * STEP},
        network=outer or {"kind": "constant"},
        inner={
            "plant": {"num": [1], "den": [0.05, 1], "dead_time": dead_times[1]},
            "controller": {"kind": "pi", "kp": 1.0, "ki": 18.0, "period": STEP},
            "network": inner or {"kind": "constant"},
        },
        **tables,
    )
    return study.with_values(values or {})


def random_channel_keys(generator, latencies, kind):
    """Return the arguments of a small `Channel` that is "periodic", "independent" or "correlated"."""
    size = len(latencies)
    transitions = {
        "periodic": np.roll(np.eye(size), 1, axis=1),
        "independent": np.tile(generator.dirichlet(np.full(size, 4)), (size, 1)),
        "correlated": generator.dirichlet(np.full(size, 2), size),
    }[kind]
    may_lose = np.arange(size) == size - 1 if size > 1 else np.zeros(1, dtype=bool)
    return latencies, transitions, may_lose & (generator.random() < 0.4), may_lose & (generator.random() < 0.4)


class _Rows:
    """A state whose named parts are rows of a matrix, so that running the loop once gives its step."""

    def __init__(self, sizes):
        self.size = sum(sizes.values())
        self._places = dict(
            zip(sizes, np.split(np.arange(self.size), np.cumsum(list(sizes.values()))[:-1]), strict=True)
        )

    def start(self):
        """Return the parts as maps of the state, and then of the noise in the outer and the inner sample."""
        return {name: np.eye(self.size, self.size + 2)[places] for name, places in self._places.items()}


def _control(parts, name, law, policy, lost, sample, setpoint, delay):
    """Run a controller, and write its command into a queue of future values."""
    sample_lost, command_lost = lost
    skips = sample_lost and policy.on_lost_sample == "skip"
    parts[f"{name} held"] = parts[f"{name} held"] if sample_lost else sample
    result = law.matrix @ np.vstack([parts[f"{name} law"], parts[f"{name} held"], setpoint])
    if not skips:
        parts[f"{name} law"] = result[:-1]
    if not (skips or command_lost):
        parts[f"{name} queue"][delay:] = result[-1]
    elif policy.on_lost_command == "zero":
        parts[f"{name} queue"][delay:] = 0


class OnAGrid:
    """A cascade in real time, in steps of `GRID`, with a queue for every delay and a mode for every pair of states."""

    def __init__(self, study):
        spec = study._spec
        self.outer, self.inner, self.cost = spec.control_loop, spec.inner.control_loop, spec.cost
        self.links = spec.channels(self.outer.period)[0], spec.inner.channels(STEP)[0]
        first, second = self.inner.plant, self.outer.plant
        self._order = order = first.order + second.order
        self._dynamics = np.zeros((order + 1, order + 1))
        self._dynamics[:order] = np.block(
            [[first.A, np.zeros((first.order, second.order)), first.B], [second.B @ first.C, second.A, 0 * second.B]]
        )
        # The outer dead time is a queue behind the outer output, which leaves its statistics alone.
        self._signals = np.block(
            [
                [second.D @ first.C, second.C, np.zeros((1, 1))],
                [first.C, np.zeros((1, second.order + 1))],
                [np.eye(1, order + 1, order)],
            ]
        )
        self._delays = (
            np.ceil(self.links[0].latencies / STEP - 1e-9).astype(int) * 2,
            np.rint((self.links[1].latencies + first.dead_time) / GRID).astype(int),
        )
        self._laws = self.outer.law.written_out(), self.inner.law.written_out()
        sizes = {"x": order, "past": round(second.dead_time / GRID)}
        for name, law, delays in zip(("outer", "inner"), self._laws, self._delays, strict=True):
            sizes |= {f"{name} law": law.states, f"{name} held": 1, f"{name} queue": delays.max() + 1}
        self._rows = _Rows(sizes)
        self.phases = round(self.outer.period / GRID)
        pairs = [range(link.size) for link in self.links]
        steps = [[[self._step(phase, o, i) for i in pairs[1]] for o in pairs[0]] for phase in range(self.phases)]
        self.steps, self.drives = (
            np.array([[[it[k] for it in row] for row in each] for each in steps]) for k in (0, 1)
        )

    def _step(self, phase, outer, inner):
        parts, noise = self._rows.start(), np.eye(self._rows.size + 2)[-2:]
        outputs = self._signals[:2, :-1] @ parts["x"]
        past = np.vstack([outputs[:1], parts["past"]])
        lost = [
            (link.sensor_lost[state], link.actuator_lost[state])
            for link, state in zip(self.links, (outer, inner), strict=True)
        ]
        if phase == 0:
            how = self._laws[0], self.outer.policy, lost[0]
            _control(parts, "outer", *how, past[-1:] + noise[0], 0 * noise[:1], self._delays[0][outer])
        if phase % 2 == 0:
            how = self._laws[1], self.inner.policy, lost[1]
            _control(parts, "inner", *how, outputs[1:] + noise[1], parts["outer queue"][:1], self._delays[1][inner])
        drive = np.vstack([parts["x"], parts["inner queue"][:1]])
        parts["x"], parts["past"] = (expm(self._dynamics * GRID) @ drive)[:-1], past[:-1]
        for name in ("outer queue", "inner queue"):
            parts[name] = np.vstack([parts[name][1:], parts[name][-1:]])
        return np.vstack(list(parts.values())), drive

    def _period(self, moments, shares=None, seen=None):
        size = self._rows.size
        for phase, (step, drive) in enumerate(zip(self.steps, self.drives, strict=True)):
            full = np.pad(moments, ((0, 0), (0, 0), (0, 2), (0, 2)))
            if shares is not None:
                full[..., size, size] = shares * self.cost.measurement_noise[0]
                full[..., -1, -1] = shares * self.cost.inner_measurement_noise[0]
                seen.append((drive @ full @ drive.mT).sum(axis=(0, 1)))
            moments = step @ full @ step.mT
            if shares is not None:
                moments[..., : self._order, : self._order] += shares[..., None, None] * self._spread(GRID)
            if phase % 2:
                moments = np.einsum("ij,oiab->ojab", self.links[1].transitions, moments)
        return np.einsum("op,oiab->piab", self.links[0].transitions, moments)

    def _spread(self, time):
        order, (nodes, weights) = self._order, np.polynomial.legendre.leggauss(4)
        if (key := f"spread {time}") not in vars(self):
            moved = [
                expm(self._dynamics[:order, :order] * time * (1 + it) / 2) @ self._dynamics[:order, -1] for it in nodes
            ]
            vars(self)[key] = sum(it * time / 2 * np.outer(each, each) for it, each in zip(weights, moved, strict=True))
        return vars(self)[key] * self.cost.input_noise[0]

    def _operator(self):
        shape = (*self.steps.shape[1:3], self._rows.size, self._rows.size)
        size = int(np.prod(shape))
        return shape, LinearOperator((size, size), lambda flat: self._period(flat.reshape(shape)).ravel(), dtype=float)

    def spectral_radius(self):
        shape, operator = self._operator()
        start = np.broadcast_to(np.eye(shape[-1]), shape).ravel()
        return eigs(operator, 1, which="LR", v0=start, ncv=30, tol=1e-11)[0][0].real

    def peak_growth(self, periods):
        """Displace both plants at the last inner instant that an outer sample sees.

        Each link is in its worst state when its controller first reads that.
        """
        (first, second), size, shape = (self.inner.plant, self.outer.plant), self._rows.size, self.steps.shape[1:3]
        seen = -round(second.dead_time / GRID) % self.phases
        balance = np.vstack([self._dynamics[:-1], self._signals[0]])
        start = np.pad(np.linalg.solve(balance, np.eye(len(balance))[-1])[:-1], (0, size - first.order - second.order))
        moments = np.einsum("po,qi,a,b->pqoiab", *map(np.eye, shape), start, start)
        greatest, readout = 1.0, np.pad(self._signals[0, :-1], (0, size - self._order))
        for time in range(seen - seen % 2, periods * self.phases):
            phase = time % self.phases
            if phase == seen:
                greatest = max(greatest, (readout @ moments.sum(axis=(2, 3)) @ readout).max())
            moments = self.steps[phase, ..., :size] @ moments @ self.steps[phase, ..., :size].mT
            if phase % 2:
                moments = np.einsum("ij,...iab->...jab", self.links[1].transitions, moments)
            if phase == self.phases - 1 and time >= seen + round(second.dead_time / GRID):
                moments = np.einsum("op,...oiab->...piab", self.links[0].transitions, moments)
        return greatest**0.5

    def mean_cost(self):
        """Return the cost, as a mean over the relative phases if both chains are periodic."""
        from scipy.sparse.linalg import gmres

        (shape, operator), shares = self._operator(), np.outer(*(link.stationary for link in self.links))
        gathered = self._period(np.zeros(shape), shares, [])
        equations = LinearOperator(operator.shape, lambda flat: flat - operator @ flat, dtype=float)
        moments = gmres(equations, gathered.ravel(), rtol=1e-11, restart=200, maxiter=3)[0]
        self._period(moments.reshape(shape), shares, seen := [])
        squares, (nodes, weights) = np.zeros(3), np.polynomial.legendre.leggauss(4)
        for time, weight in zip(GRID * (1 + nodes) / 2, weights / 2, strict=True):
            moved = expm(self._dynamics * time)
            within = moved @ np.mean(seen, axis=0) @ moved.T + np.pad(self._spread(time), (0, 1))
            squares += weight * (self._signals @ within @ self._signals.T).diagonal()
        return squares @ [*self.cost.output_weight, *self.cost.inner_output_weight, *self.cost.control_weight]


def run_exported(study, periods, outer_link, inner_link, *, is_wired=True):
    """Step the set-point of the plants of `cascade` under the exported Python code, millisecond by millisecond.

    Each link gives the next packet's latency, and whether it is lost. Return the outer samples and the commands.
    """
    blocks = []
    for text in study.export("python", force=True).files.values():
        exec(text, names := {})
        blocks.append(names["Controller"]())
        blocks[-1].step(0.0, 0.0)
    outer, inner = blocks
    ticks, step = round(study.value("controller.period") * 1000), round(STEP * 1000)
    move = expm(0.001 * np.array([[-20, 0, 20], [5, -5, 0], [0, 0, 0]]))
    state, samples, commands = np.zeros(3), [], []
    # For each link, the packets by the tick of their arrival, and the newest that has come.
    coming, newest = ({}, {}), [(-1, 0.0), (-1, 0.0)]

    def send(link, now, value):
        latency, is_lost = (outer_link, inner_link)[link]()
        if not is_lost:
            coming[link][now + round(latency * 1000)] = now, value

    def received(link, now):
        newest[link] = max(newest[link], coming[link].pop(now, newest[link]))
        return newest[link][1]

    for now in range(periods * ticks):
        if now % ticks == 0:
            if is_wired and hasattr(inner, "at_high_limit"):
                outer.windup_high, outer.windup_low = inner.at_high_limit, inner.at_low_limit
            samples.append(state[1])
            send(0, now, outer.step(1.0, state[1]))
        setpoint = received(0, now)
        if now % step == 0:
            commands.append(inner.step(setpoint, state[0]))
            send(1, now, commands[-1])
        state[2] = received(1, now)
        state = move @ state
    return np.array(samples), np.array(commands)
