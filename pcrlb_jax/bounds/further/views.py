"""Any of the bounds in a history, with its error bars and its name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pcrlb_jax._backend import call, diagonal, if_memory_runs_out, limits, safe_sqrt, sandwich
from pcrlb_jax._util import Status, arrays
from pcrlb_jax.bounds.further import parameters, sequences
from pcrlb_jax.bounds.further.history import COPIES, Cases, History, View
from pcrlb_jax.recursion import horizon
from pcrlb_jax.recursion.covariance_form import ROUNDING_ALLOWED, Terms, inverse
from pcrlb_jax.recursion.jackknife import Sizes, standard_error

ONE_GROUP = Sizes(1, 8, 0)  # it is copied, so that groups of sequences can give error bars


class Shown(NamedTuple):
    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    imprecise: Bool[Array, " T+1"]  # by rounding
    variants: Float[Array, "T+1 variants n n"] | None


class Price(NamedTuple):
    """The states' `rmse` over that with the parameters known, and its standard error."""

    ratio: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]


@if_memory_runs_out("Use fewer sequences or steps.")
def compute(function: Callable[..., Any], history: History, status: Status, *args: Any) -> Any:
    """`function(history, *args, may_collapse)`, compiled."""
    traced = arrays.is_traced((history, status, jax.device_put(0)))
    may_collapse = traced or bool(np.asarray(status["collapsed"]).any())
    history = arrays.in_working_precision(history)  # it may have been saved in the other
    found = call(function, traced, history, *args, may_collapse)
    return found if traced else jax.block_until_ready(found)  # or a failure would show later


def require_room(history: History, view: View) -> None:
    count, n, _ = history.start.shape
    matrices = COPIES * count * history.sums.records.shape[1] // history.length
    if view.sequences:
        matrices += COPIES * sequences.BATCH + 2 * view.sequences // sequences.BATCH
    size = (history.length + 1) * matrices * n * n * arrays.float_type().itemsize
    limits.require_memory("This further bound", size, "Use fewer sequences or steps.", True)


def show(
    history: History,
    view: View,
    unsure: Bool[Array, " T+1"],
    keep_variants: bool,
    may_collapse: bool,
) -> Shown:
    """`unsure` marks the rows whose error is not known."""
    rows, errors, sizes = _variants(history, view, may_collapse)
    rmse = safe_sqrt(diagonal(rows))
    sound = history.sound[view.last_steps(history.length)][:, None]
    return Shown(
        covariance=sound[..., None] * rows[:, 0],
        information=sound[..., None] * jax.vmap(inverse)(rows[:, 0]),
        rmse=sound * rmse[:, 0],
        stderr=sound * _stderr(rmse, sizes, view, unsure),
        imprecise=(errors >= ROUNDING_ALLOWED) | (diagonal(rows[:, 0]) < 0).any(axis=1),
        variants=sound[..., None, None] * rows[:, : len(history.start)] if keep_variants else None,
    )


def price(history: History, view: View, unsure: Bool[Array, " T+1"], may_collapse: bool) -> Price:
    joint, known = (_variants(history, view._replace(known=x), may_collapse) for x in (False, True))
    paid, free = diagonal(joint[0])[..., : known[0].shape[-1]], diagonal(known[0])
    ratios = jnp.sqrt(jnp.where(paid == 0, 1, paid) / jnp.where(paid == 0, 1, free))
    sound = history.sound[view.last_steps(history.length)][:, None]
    return Price(sound * ratios[:, 0], sound * _stderr(ratios, joint[2], view, unsure))


def _stderr(each: Float[Array, "T+1 variants n"], sizes: Sizes, view: View, unsure: Array) -> Array:
    found = standard_error(each.swapaxes(0, 1), sizes)
    return jnp.where(unsure[view.last_steps(len(each) - 1), None], jnp.nan, found)


def _variants(history: History, view: View, may_collapse: bool) -> tuple[Array, Array, Sizes]:
    """The covariances; the error that rounding may add in each row; and what the variants are."""
    start, sizes, held, nested = history.start, history.sizes, history.labels.held, history.nested
    cases = history.cases() if nested is None else Cases(*nested[:2], None, history.seed, nested)

    def recursion(start: Array, terms: Terms) -> tuple[Array, Array]:
        rows, errors = horizon.covariances(start, terms, view.lead, may_collapse)
        return parameters.told(rows, held) if view.known else rows, errors

    if view.sequences:
        if sizes.groups == 1:
            sizes, copies = ONE_GROUP, jnp.zeros(1 + ONE_GROUP.groups, int)
            cases, start = cases.of_variants(copies), start[copies]
        rows, errors = sequences.averaged(recursion, start, cases, view, sizes.groups)
    else:
        rows, errors = recursion(start, jax.tree.map(lambda x: x[:, 0], cases.terms))
        errors = errors[:, 0]
    if view.outputs:
        return rows if nested else sandwich(history.mean_slopes(), rows), errors, sizes
    size = rows.shape[-1] - held * view.known
    return rows[..., :size, :size], errors, sizes


def describe(history: History, view: View) -> dict[str, Any]:
    """The bound's `names`, `kind` and `stderr_covers`."""
    labels, detections = history.labels, history.sums.detections
    states = len(labels.names) - labels.held
    kind, covers = [labels.source], labels.covers
    if labels.held:
        unknown = ", ".join(labels.names[states:])
        kind.append(f"told {unknown}" if view.known else f"with {unknown} unknown")
    if detections is not None:
        trouble = "missed detections" + " and clutter" * labels.cluttered
        kind.append(f"with {trouble}" + ", by information reduction" * (not view.detections))
    if view.sequences:
        words, covers = _of_sequences(history, view)
        kind.append(words)
    if view.lead:
        steps = f"{abs(view.lead)} step{'s' * (abs(view.lead) > 1)}"
        lag = "over the whole record" if view.lead == history.length else f"at a lag of {steps}"
        kind.append(f"smoothed {lag}" if view.lead > 0 else f"predicted {steps} ahead")
    names = labels.names[:states] if view.known else labels.names
    if view.outputs:
        names, kind = labels.outputs, [*kind, "on the outputs"]
    return {"names": names, "kind": "; ".join(kind), "stderr_covers": covers}


def _of_sequences(history: History, view: View) -> tuple[str, str]:
    """A part of `kind`, and `stderr_covers`."""
    labels, chain = history.labels, history.chain
    count = sequences.enumerable(view, history.length, chain, history.sums.detections)
    which, covers = f"all {count}", labels.covers
    if history.nested is not None:
        which, covers = "drawn", "the draw of the sequences, and of a cloud of paths for each"
    elif not count:
        which, drawn = "drawn", "the draw of the sequences"
        covers = f"only {drawn}" if covers.startswith("nothing") else f"{covers}, and {drawn}"
    given = " and ".join(["modes"] * (chain is not None) + ["detections"] * view.detections)
    words = f"given the {given}, averaged over {which} sequences"
    pooled_modes = labels.modes_linger and history.nested is None
    if pooled_modes or (labels.detections_linger and view.detections):
        words += ", approximately"
    return words + ": optimistic, as no filter is told the modes" * (chain is not None), covers
