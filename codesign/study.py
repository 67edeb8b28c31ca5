"""`Study`: a plant, a controller and a network, and every question that can be asked of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from codesign.common.defaults import SAMPLE_PATHS
from codesign.common.errors import InputError
from codesign.common.file_guard import guarding_files, note_inputs, noted_inputs
from codesign.common.threads import one_blas_thread
from codesign.common.toml_text import check_value
from codesign.common.units import parse_quantity
from codesign.engine.evaluation import Evaluation
from codesign.engine.spans import SpanLike
from codesign.engine.sweep import Workers
from codesign.questions.check import Check, Method, check
from codesign.questions.margin import Margin, margin
from codesign.questions.region import Region, region
from codesign.questions.shared.check import shared_check
from codesign.questions.shared.timing import shared_timing
from codesign.questions.shared.tune import shared_tune
from codesign.questions.simulate import Simulation, simulate
from codesign.questions.timing import timing
from codesign.questions.tune import Tuning, tune
from codesign.starters import write_starter
from codesign.studyfile.files import blamed_on, read_study, study_text, write_study
from codesign.studyfile.objects import controller_keys, inner_keys, loops_keys, network_keys, plant_keys
from codesign.studyfile.shared import SharedSpec
from codesign.studyfile.shared_data import spec_of
from codesign.studyfile.spec import Spec

if TYPE_CHECKING:
    from codesign.export import Export
    from codesign.networks.timing import Timing
    from codesign.questions.guarantee import Guarantee
    from codesign.questions.recommend.result import Recommendation
    from codesign.questions.robustness import Robustness
    from codesign.questions.shared.allocate import Allocation
    from codesign.questions.synthesis import Synthesis
    from codesign.report import Report
    from network_models import Channel

Quantity = float | str
P = ParamSpec("P")
R = TypeVar("R")


def _question(method: Callable[Concatenate[Study, P], R]) -> Callable[Concatenate[Study, P], R]:
    """Name the study's file in any error, guard the files that it reads, and keep BLAS to one thread."""

    @wraps(method)
    def wrapped(study: Study, /, *arguments: P.args, **keywords: P.kwargs) -> R:
        with blamed_on(study._spec.path), guarding_files(study._input_files), one_blas_thread():
            return method(study, *arguments, **keywords)

    return wrapped


class Study:
    """A loop over a network. It never changes: `with_values` gives a new one.

    Each argument is a mapping with the keys of that table in a study file, or one of the objects below. A quantity is
    an SI number or a string with a unit.

    Parameters
    ----------
    plant : python-control system, Plant or mapping
        To give a system more keys, write ``{"system": G, "dead_time": "2 s"}``.
    controller : python-control system or mapping
        A system acts on the set-point less the sample. A continuous one needs ``{"system": C, "period": "10 ms"}``,
        unless the network has a cycle of its own.
    network : Channel or mapping
        A channel is taken as the network's exact model.
    inner : mapping, optional
        The "plant", "controller" and "network" of a cascade's inner loop, each in one of the forms above.
    **tables
        `cost`, `steps`, `requirements`, `guarantee`, `uncertainty` and `report`. For several loops on the network,
        `loops` has the tables of each by its name, in place of `plant` and `controller`.

    Examples
    --------
    >>> study = Study(
    ...     plant={"gain": 1, "time_constant": "20 ms"},
    ...     controller={"kind": "pi", "kp": 1.2, "ki": 60, "period": "10 ms"},
    ...     network={"kind": "bursty", "loss_rate": "10 %", "mean_burst": 2},
    ... )
    >>> study.check().stable
    True
    """

    def __init__(self, plant: Any = None, controller: Any = None, network: Any = None, **tables: Any) -> None:
        with blamed_on(None), guarding_files():
            parts = (
                ("plant", plant, plant_keys),
                ("controller", controller, controller_keys),
                ("network", network, network_keys),
                ("inner", tables.get("inner"), inner_keys),
                ("loops", tables.get("loops"), loops_keys),
            )
            check_value([plant, controller, network, *tables.values()])
            self._hold(spec_of(tables | {name: keys(part) for name, part, keys in parts if part is not None}))

    def _hold(self, spec: Spec) -> None:
        note_inputs(spec.data_files())
        self._spec, self._input_files = spec, noted_inputs()

    @classmethod
    def _of(cls, spec: Spec) -> Study:
        study = cls.__new__(cls)
        study._hold(spec)
        return study

    @_question
    def _changed_to(self, spec: Spec) -> Study:
        return Study._of(spec)

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self._spec.only_loop())

    def __repr__(self) -> str:
        return study_text(self._spec)

    @_question
    def with_values(self, values: Mapping[str, object]) -> Study:
        """Return the study with some keys set.

        Parameters
        ----------
        values : mapping
            Each key with an SI number or what a study file may hold, as in ``{"network.latency": "5 ms"}``.

        Returns
        -------
        Study
            A changed copy.
        """
        check_value(values)
        return Study._of(self._spec.with_values(values))

    @_question
    def loop(self, name: str) -> Study:
        """Return one of the `[loops]` as a plain study, on the network with the other loops' traffic.

        Its answers judge that loop alone. Its `save` writes the whole study, with any changes.

        Parameters
        ----------
        name : str
            The `NAME` of `[loops.NAME]`.

        Returns
        -------
        Study
            With that loop's plant, controller and requirements.
        """
        return Study._of(self._spec.focus(name))

    @_question
    def value(self, key: str) -> float | None:
        """Return the value in force of a numeric key.

        Parameters
        ----------
        key : str
            Such as "controller.ti", also where the study gives `ki`.

        Returns
        -------
        float or None
            In SI units, or None if the key has no value.
        """
        return self._spec.parameter(key).value

    def save(self, path: str | Path) -> None:
        """Write the study as TOML, with the comments of the file that it came from.

        It may replace that file, unless a comment or a later edit would be lost. It never replaces a read-only file,
        or a measurement that the study reads.

        Parameters
        ----------
        path : str or Path
            The file. Measurements are named relative to it.
        """
        with guarding_files(self._input_files):
            write_study(self._spec, Path(path))

    @_question
    def channels(self) -> list[Channel]:
        """Return the channels on which the loop must hold.

        Returns
        -------
        list of Channel
            One, or one for each unknown phase.
        """
        spec = self._spec.only_loop()
        return list(spec.channels(spec.period or spec.control_loop.period))

    @_question
    def controller_system(self, *, continuous: bool = False, two_inputs: bool | None = None) -> Any:
        """Return the controller as a python-control `StateSpace`. It is linear, so it has no limits.

        Parameters
        ----------
        continuous : bool
            By default it is discrete, just as it is analysed, with a Smith predictor's model and delay inside.
        two_inputs : bool, optional
            True gives the inputs "setpoint" and "sample". False gives the feedback part, from the error to the
            command, which leaves out any weights. By default there are two inputs if a weight is not 1.

        Returns
        -------
        control.StateSpace
            In seconds, and in the plant's own units.
        """
        import control

        loop = self._spec.only_loop().control_loop
        two_inputs = loop.controller.weights_setpoint if two_inputs is None else two_inputs
        *matrices, names = loop.controller_matrices(continuous=continuous, two_inputs=two_inputs)
        return control.ss(*matrices, 0 if continuous else loop.period, **({"inputs": names} if names else {}))

    @_question
    def check(self, *, method: Method = "lyapunov") -> Check:
        """Say whether the loop is stable and meets its requirements.

        Parameters
        ----------
        method : {"lyapunov", "lmi"}
            How Lyapunov matrices are found: by the coupled equations, or by cvxpy.

        Returns
        -------
        Check
            The verdict, what it rests on, and the loop's metrics in SI units.
        """
        if isinstance(self._spec, SharedSpec):
            return shared_check(self._spec, method)
        if not (self._spec.has_loop or self._spec.requirements.limits()):
            raise InputError("This table is missing. Add the loop, or [requirements] on the network alone.", "plant")
        return check(self._evaluation, method)

    @_question
    def margin(
        self, key: SpanLike, *, points: int | None = None, jobs: int | None = None, scheduler: str | None = None
    ) -> Margin:
        """Find every admissible interval of one key.

        Parameters
        ----------
        key : str or (str, low, high)
            ``"KEY"``, ``"KEY=LO..HI"``, ``"KEY=LO..HI:STEP"`` or ``"KEY=A,B,C"``.
        points : int, optional
            How many evenly spaced values are scanned before the ends are refined. By default 101, or 21 for a cascade
            whose verdicts are slow.
        jobs : int, optional
            The number of processes. By default all cores, once the work proves long enough.
        scheduler : str, optional
            The address of a Dask scheduler to run on.

        Returns
        -------
        Margin
            The `intervals` in SI units, with what binds at each end.
        """
        return margin(self._spec, key, points, Workers(jobs, scheduler))

    @_question
    def region(
        self,
        x: SpanLike,
        y: SpanLike,
        *,
        points: int | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
    ) -> Region:
        """Map the stable and the admissible area over two keys.

        Parameters
        ----------
        x, y : str or (str, low, high)
            The keys, as for `margin`.
        points : int, optional
            Judge every point of a grid with so many values along each side. By default the edges are traced to 1/500 of
            each axis, and the grid is inferred from them where that saves time.
        jobs, scheduler : optional
            As for `margin`.

        Returns
        -------
        Region
            `admissible` and `stable` on the grid, and the `edges`, in SI units.
        """
        return region(self._spec, x, y, points, Workers(jobs, scheduler))

    @_question
    def tune(self, *keys: SpanLike | list[SpanLike], objective: str | None = None) -> Tuning[Study]:
        """Search for the best feasible setting. The search proves no optimum.

        Parameters
        ----------
        *keys : str or (str, low, high)
            As for `margin`. By default the controller's own.
        objective : str, optional
            Any metric that a requirement can bound, such as "load_iae", "decay_rate" or "bus_utilisation". By default
            "cost", or "response_time" for a network alone.

        Returns
        -------
        Tuning
            The `parameters` in SI units, their `check`, and the tuned `study`.
        """
        requests = [each for key in keys for each in (key if isinstance(key, list) else [key])]
        if isinstance(self._spec, SharedSpec):
            return shared_tune(self._spec, requests, objective, self._changed_to)
        return tune(self._spec, requests, objective, self._changed_to)

    @_question
    def allocate(
        self, *keys: SpanLike, objective: str | None = None, jobs: int | None = None, scheduler: str | None = None
    ) -> Allocation[Study]:
        """Divide the network among the `[loops]`, and tune each to what it gets. A search proves no optimum.

        Parameters
        ----------
        *keys : str or (str, low, high)
            What to divide, given as for `margin`. ``loops.*.KEY`` stands for that key of every loop, and ``"order"``
            for the ids, classes or scan order. By default the periods and all that the network's kind has.
        objective : str, optional
            "cost" (the default) or another metric, whose weighted sum is made least, or "load".
        jobs, scheduler : optional
            As for `margin`.

        Returns
        -------
        Allocation
            With `parameters` in SI units, the new `study`, its `check`, the `curve` and the `usual_rule`.
        """
        from codesign.questions.shared.allocate import allocate

        return allocate(self._spec, keys, objective, Workers(jobs, scheduler), self._changed_to)

    @_question
    def recommend(
        self, *, period: Quantity | None = None, style: float | None = None, to: str | None = None
    ) -> Recommendation[Study]:
        """Tune PI, PID and a Smith predictor for load rejection, and recommend the simplest that is near the best.

        The study's requirements, actuator limits and loss policy are kept. Its gains are not used.

        Parameters
        ----------
        period : float or str, optional
            The sampling period in seconds. By default the study's or the network's, or else one is proposed.
        style : float, optional
            The greatest peak sensitivity: 1.4 is cautious and 2 is tight. By default the study's limit, or 1.6.
        to : str, optional
            A vendor's block to tune for, named as for `export`. By default the study's own, and "any" is none.

        Returns
        -------
        Recommendation
            The `controller`, the other `candidates`, and the `study` to save, report on or export.
        """
        from codesign.questions.recommend.brief import read_brief
        from codesign.questions.recommend.cascade import recommend_cascade
        from codesign.questions.recommend.choice import recommend

        if self._spec.inner and to is not None:
            raise InputError("A cascade is not tuned for a block. Leave this out, and export the answer.", "to")
        if self._spec.inner:
            return recommend_cascade(self._spec, period, style, self._changed_to)
        if isinstance(self._spec.as_filed(), SharedSpec):
            raise InputError("This takes a study of one loop. Use allocate or tune, which need no gains.", "loops")
        return recommend(read_brief(self._spec, period, style, to), self._changed_to)

    @_question
    def timing(self) -> Timing:
        """Describe the network's timing. This needs no plant and no controller.

        Returns
        -------
        Timing
            The network kind's own figures, in seconds.
        """
        return shared_timing(self._spec) if isinstance(self._spec, SharedSpec) else timing(self._spec)

    @_question
    def simulate(
        self,
        duration: Quantity | None = None,
        *,
        paths: int = SAMPLE_PATHS,
        seed: int | None = None,
        replay: bool = False,
    ) -> Simulation:
        """Follow steps of the set-point and the load, by default until they have settled.

        They are unit steps, or those of `[steps]` if the controller has limits.

        Parameters
        ----------
        duration : float or str, optional
            In seconds.
        paths : int
            The number of single runs to keep.
        seed : int, optional
            By default `report.seed`.
        replay : bool
            Let the runs follow the network's recorded trace.

        Returns
        -------
        Simulation
            The output and the input after each step, and their `figures` in SI units.
        """
        seconds = None if duration is None else parse_quantity(duration, "time")
        seed = self._spec.report.seed if seed is None else seed
        return simulate(self._evaluation, seconds, paths, seed, replay=replay)

    @_question
    def guarantee(
        self,
        latency: Quantity | Sequence[Quantity] | None = None,
        consecutive_losses: int | None = None,
        *,
        margins: bool = False,
    ) -> Guarantee:
        """Say whether the loop is stable for every sequence of latencies and losses within limits.

        The limits are by default those of `[guarantee]`, or else the network model's own.

        Parameters
        ----------
        latency : float, str or a pair of them, optional
            The least and the greatest latency, in seconds.
        consecutive_losses : int, optional
            The most periods in a row that lose a packet.
        margins : bool
            Add the jitter margin and the longest tolerable burst.

        Returns
        -------
        Guarantee
            The `verdict`: "proven" with certificates, "refuted" with a sequence, or "undecided".
        """
        from codesign.questions.guarantee import guarantee

        limits = {"guarantee.latency": latency, "guarantee.consecutive_losses": consecutive_losses}
        spec = self._spec.only_loop().with_values({key: limit for key, limit in limits.items() if limit is not None})
        return guarantee(Evaluation(spec), margins=margins)

    @_question
    def robustness(self) -> Robustness:
        """Judge the loop over the tolerances of `[uncertainty]`, and over a measured trace's confidence intervals.

        Returns
        -------
        Robustness
            The `verdict`, "proven", "refuted" or "undecided", and the worst case that was found.
        """
        from codesign.questions.robustness import robustness

        return robustness(self._spec.only_loop())

    @_question
    def synthesize(self, *, per_mode: bool = False) -> Synthesis:
        """Find a mean-square stabilising state feedback.

        Parameters
        ----------
        per_mode : bool
            Give one gain for each mode that the controller can know.

        Returns
        -------
        Synthesis
            The `gain` of ``u = −gain·y``, and whether it is `stable`.
        """
        from codesign.questions.synthesis import synthesize

        return synthesize(self._spec.only_loop(), per_mode=per_mode)

    @_question
    def export(
        self, target: str, name: str | Path | None = None, *, single: bool = False, force: bool = False
    ) -> Export:
        """Give the controller as the settings of a vendor's block, judged again with that block's law, or as code.

        Parameters
        ----------
        target : str
            A block, such as "siemens_pid_compact" or "rockwell_pide_independent", or "st", "plcopen", "c" or "python".
        name : str or Path, optional
            The name of the file of code, such as "heater.c". By default it follows the study's.
        single : bool
            Write the code in single precision.
        force : bool
            Export even a design that is not feasible.

        Returns
        -------
        Export
            With `settings` in the block's own units, or with the text of `files`. Only its `save` writes anything.
        """
        from codesign.export import export

        return export(self._evaluation, target, Path(name) if name else None, single=single, force=force)

    @_question
    def report(self, *, jobs: int | None = None, scheduler: str | None = None) -> Report:
        """Make the feasibility report.

        Parameters
        ----------
        jobs, scheduler : optional
            As for `margin`.

        Returns
        -------
        Report
            Whose `save` writes HTML, Markdown or JSON.
        """
        from codesign.report import build_report
        from codesign.report.shared import build_shared_report

        if isinstance(self._spec, SharedSpec):
            return build_shared_report(self._spec, Workers(jobs, scheduler))
        return build_report(self._evaluation, Workers(jobs, scheduler))


@guarding_files()
def load_study(path: str | Path, values: Mapping[str, object] | None = None) -> Study:
    """Read a study file.

    Parameters
    ----------
    path : str or Path
        The TOML file.
    values : mapping, optional
        Keys to set before the study is checked, as ``--set`` does.

    Returns
    -------
    Study
        With its measurement files read.
    """
    if not isinstance(path, str | Path):
        raise InputError("Give the name of a study file. To build a study from objects, call Study.")
    return Study._of(read_study(Path(path), values or {}))


@guarding_files()
def recommend(
    step_test: str | Path | Mapping[str, Any],
    latencies: str | Path | None = None,
    *,
    period: Quantity | None = None,
    style: float | None = None,
    values: Mapping[str, object] | None = None,
    to: str | None = None,
) -> Recommendation[Study]:
    """Recommend a controller from a step test and a record of the network, as `Study.recommend` does.

    Parameters
    ----------
    step_test : path or mapping
        The recording, or the keys of `plant.step_test`. By default the simplest model that the data support is fitted.
    latencies : path, optional
        A ping log, a table of latencies or a packet capture. Without it the network is ideal.
    period : float or str, optional
        The sampling period in seconds. By default one is proposed.
    style : float, optional
        The greatest peak sensitivity: 1.4 is cautious, 1.6 the default, and 2 tight.
    values : mapping, optional
        Further keys of the study, such as ``{"controller.output_limits": [0, 100]}``.
    to : str, optional
        A vendor's block to tune for, such as "siemens_pid_compact". The answer's `settings` are then the block's.

    Returns
    -------
    Recommendation
        The `controller`, the other `candidates`, and the `study` to save, report on or export.
    """
    from codesign.questions.recommend.brief import study_of_recordings

    with blamed_on(None):
        check_value([step_test, values])
        keys = step_test if isinstance(step_test, Mapping) else {"file": step_test}
        study = Study._of(study_of_recordings(keys, latencies, values or {}))
    return study.recommend(period=period, style=style, to=to)


@guarding_files()
def init(kind: str = "random", path: str | Path = "study.toml") -> Study:
    """Write a commented study to start from.

    Parameters
    ----------
    kind : str
        A network kind, "smith", or "siemens" for a running PID_Compact.
    path : str or Path
        The file, which must not exist yet.

    Returns
    -------
    Study
        What was written.
    """
    return load_study(write_starter(kind, Path(path))[0])
