"""The C structs that Python passes to the loop, and their memory. Every field takes 64 bits.

Python fills the pointers with addresses, and the loop reads them as arrays of the named type.
"""

import ctypes
import functools
import itertools
import struct
from typing import Annotated, Any, NamedTuple

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._kernel import Frame

Reals = Annotated[Any, "real"]
Doubles = Annotated[Any, "float64"]
Longs = Annotated[Any, "int64"]
Indices = Annotated[Any, "int32"]
Words = Annotated[Any, "uint32"]

# Sums are taken over chunks of this many particles, and then over the chunks in order. So they
# come out the same however the chunks are shared among threads.
CHUNK = 1024
# With `k="auto"`, this many children of each parent are drawn at a time.
COPIES_AT_ONCE = 8
# So many smoothed paths share a block of random words, whichever thread takes them.
PATHS_IN_A_BLOCK = WIDTH

MULTINOMIAL, SYSTEMATIC, STRATIFIED, RESIDUAL, SEQUENTIAL, PARALLEL, CYCLIC, ADAPTIVE = range(8)
# How much of a series' y is there at a step. Each case has a kernel of its own.
COMPLETE, PARTIAL, EMPTY, NUM_CASES = range(4)
# The columns of `Job.programs`: three addresses, and the bytes that each step has at the last.
KERNEL_AT, CONSTANTS_AT, CLOCK_AT, CLOCK_BYTES, PROGRAM_SIZE = range(5)
# Those of `Adjoint.programs`: an address, and which of a series' sums are the program's.
BACKWARD_KERNEL_AT, FIRST_SUM, NUM_SUMS, BACKWARD_PROGRAM_SIZE = range(4)
# The slots of `Job.signals`, a cache line apart.
STOP, NEXT_SERIES, STEPS_DONE, UNSOUND, FAULT, ARRIVALS, TURN, PACE = range(0, 64, 8)
Signals = ctypes.c_int64 * 64
# The slots of `Space.outcome`. The first MANNER slots are kept for the backward pass: whether the
# parents were resampled; the copies drawn of each, or 0 if no survivors were selected; and the
# power of its support's total that a survivor has as its weight. DISTINCT counts for one thread
# only.
RESAMPLED, COPIES, POWER, MANNER = range(4)
INCREMENT, ESS, DISTINCT, DRAWS = range(3, 7)
# The columns of `Space.sums`. Two more follow for each coordinate.
PEAK, MASS, SQUARES, NEW_MASS, NEW_SQUARES, WEIGHED, MOMENTS = range(7)


class Job(NamedTuple):
    """The steps from `first` up to `last` of a run, for all B series."""

    num_series: int
    length: int  # T
    first: int
    last: int
    start: int  # the time of step 0
    size: int  # N
    stride: int  # N, padded to whole vectors
    num_coordinates: int  # D
    num_rows: int  # R: D, or 2D if integers need a second row for their lowest digits
    angles: Longs  # [D]: 1 for an angle

    classical_step: int  # functions: for a step that selects no survivors,
    selecting_step: int  # and for one that does, or null
    scheme: int
    k: int  # or its limit
    threshold: float
    reweight: int
    forgiving: int

    programs: Longs  # [*, PROGRAM_SIZE]
    choices: Longs  # [T, NUM_CASES]: the row of `programs` for each step and case
    keys: Longs  # [T]
    y: Reals  # [B, T, Dy]
    y_size: int
    previous_y: Reals  # [B, previous_size], before step 0
    previous_size: int
    inputs: int
    inputs_per_step: int  # in bytes
    inputs_per_series: int

    old_particles: Reals  # [R, N, B]; null before the very first step
    old_log_weights: Reals  # [N, B]
    old_total: Reals  # [B]
    old_remainder: Reals
    particles: Reals
    log_weights: Reals
    total: Reals
    remainder: Reals

    mean: Reals  # [B, T, D]
    variance: Reals
    ess: Reals  # [B, T]
    increments: Reals
    running: Reals
    distinct: Longs
    draws: Longs

    signals: Longs
    pause: int  # a function that lets another thread run
    threads: int = 1
    lengths: Longs = 0  # [B]: where each series ends, or null
    table: Doubles = 0  # [B, T, table_size], or null
    table_size: int = 0
    looking_step: int = 0  # the auxiliary filter's, with tables as `programs` and `choices`
    looking_programs: Longs = 0
    looking_choices: Longs = 0
    mixes: int = 0  # whether its look-ahead is mixed with a constant
    clock: int = 0  # C's `timespec_get`, for a team

    kept_particles: Reals = 0  # [B, last - first, R, N], or null
    kept_log_weights: Reals = 0  # [B, last - first, N]
    kept_ancestors: Longs = 0
    kept_numbers: Indices = 0  # as candidates; this and the next only for a backward pass
    kept_manner: Doubles = 0  # [B, T, MANNER]
    kept_totals: Reals = 0  # the supports' log totals, if they may have a cotangent


class Space(NamedTuple):
    """One thread's working memory. A team on one series shares the arrays before `frame`."""

    rank: int
    team: int
    particles: Reals  # [R, stride], and as many again for their children
    log_weights: Reals  # [stride], normalised
    weights: Reals
    increments: Reals  # of each candidate
    sums: Doubles  # [chunks, MOMENTS + 2D]
    masses: Longs  # [chunks + 1]: the weights' exact sums in fixed point, and one spare
    edges: Doubles  # [stride]: the running sum of the weights, scaled to end at N
    points: Doubles  # [stride]: uniforms
    counting: Indices  # 0, 1, 2, ...
    ancestors: Indices  # [stride]
    looked: Indices  # [stride]: the parents that a look-ahead has chosen
    marks: Indices  # [2 stride]: scratch
    parents: Indices  # [stride]: each slot's parent
    parent_weights: Reals
    slots: Indices  # [(N - 1) k]: each redraw's slot
    survivors: Indices  # [stride]: their numbers as candidates
    survivor_slots: Indices
    totals: Reals  # [stride]: each support's log total weight
    contest: Reals  # [COPIES_AT_ONCE, stride]: new candidates, by support
    support_sums: Reals  # [stride]: weights, relative to a peak
    slot_peaks: Reals
    slot_sums: Reals
    slot_squares: Reals

    frame: Longs
    outcome: Doubles  # of a step
    words: Words
    gathered: Indices  # [CHUNK + 1]: scratch
    running: Longs  # [CHUNK]: the running sum of the weights, in fixed point
    members: Indices  # [stride]: the candidate in each slot
    peaks: Reals  # the tree of `_supports`
    tree_masses: Reals
    shares: Reals


class Adjoint(NamedTuple):
    """What one thread needs, beyond a `Job` and a `Space`, to run that job backwards."""

    programs: Longs  # [*, BACKWARD_PROGRAM_SIZE]
    crediting_step: int  # a function of `_credit`, or null
    discount: float  # of the selections' score terms

    of_increments: Reals  # the cotangents of the job's results, each of which but this may be null
    of_mean: Reals
    of_variance: Reals
    of_particles: Reals
    of_log_weights: Reals
    of_kept_particles: Reals
    of_kept_log_weights: Reals

    old: Reals  # [D + 1, N, B]: the gradients of the old particles and log-weights, or null
    by_series: Doubles  # [B, series_size]: of the constants
    series_size: int
    by_step: Reals  # [B, T, step_size]: of the data
    step_size: int

    rows: Reals = 0  # [D + 1, stride] for the children, and as many again for the parents
    sums: Reals = 0  # a vector for each of the kernel's
    of_totals: Reals = 0  # [stride]
    credits: Reals = 0  # for each node of the tree
    queue: Reals = 0  # [D + 1, stride]
    queued_parents: Indices = 0
    queued_numbers: Indices = 0


class Points(NamedTuple):
    """A history that a kernel is mapped over. The job's `num_series` counts parts of the work."""

    size: int  # N
    num_rows: int  # R
    num_coordinates: int
    particles: Reals  # [B, T, R, N]
    results: Reals  # [B, T, rows, N] for predictions, and [B, T, R, M] for paths
    increments: Reals = 0  # [B, T, N], or null
    before: Reals = 0  # [B, R, N]: the step before the first, or null
    before_log_weights: Reals = 0  # [B, N]
    log_weights: Reals = 0  # [B, T, N]

    ancestors: Longs = 0
    ends: Longs = 0  # [B, M]: each path's particle at the last step
    num_paths: int = 0
    paths_in_a_part: int = 0
    moves: int = 0  # Metropolis moves; 0 for the exact method, and -1 to follow the ancestors


class Probes(NamedTuple):
    """For fitting a twist to each series, with a kernel that evaluates the model at points."""

    advance: int  # the function that says where, and takes in the values
    size: int  # K, the number of points
    num_coordinates: int  # D
    memory: Doubles  # [threads, memory_size], each of which starts as a fit that has not begun
    memory_size: int
    table: Doubles  # [B, T, table_size]
    table_size: int
    requests: Longs  # [B, 8]: each series' last


_PRIVATE = Space._fields.index("frame")


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _format(kind: type) -> struct.Struct:
    return struct.Struct("".join("d" if t is float else "q" for t in kind.__annotations__.values()))


pack_job, pack_points, pack_probes = (_format(kind).pack for kind in (Job, Points, Probes))
_pack_space, _pack_adjoint = (_format(kind).pack for kind in (Space, Adjoint))


def _tree_size(stride: int) -> int:
    # Each level has a WIDTH-th of the one below, and is padded.
    return stride + stride // (WIDTH - 1) + 10 * WIDTH


@functools.lru_cache(maxsize=64)
def _offsets(size: int, num_rows: int, scheme: int, k: int, itemsize: int) -> list[int]:
    """Where each array of a `Space` starts, and where the last ends."""
    stride, chunks, selects = padded(size), -(-size // CHUNK), scheme >= SEQUENTIAL
    searches = scheme in (MULTINOMIAL, STRATIFIED, RESIDUAL)
    slot, tree = stride * selects, _tree_size(stride) * selects
    adapts = scheme == ADAPTIVE
    lengths = {
        "particles": 2 * num_rows * stride,
        "increments": (COPIES_AT_ONCE if adapts else k + 1) * stride,
        "contest": COPIES_AT_ONCE * stride * adapts,
        "sums": chunks * (MOMENTS + 2 * num_rows),
        "masses": chunks + 1,
        "edges": stride * searches,
        "points": (stride + 2 * WIDTH) * searches,
        "counting": max(stride, CHUNK * selects),
        "marks": 2 * stride * (selects or searches),
        "slots": k * stride * (scheme in (SEQUENTIAL, PARALLEL)),
        "frame": len(Frame) + 2,
        "outcome": DRAWS + 1,
        "words": 4 * WIDTH,
        **dict.fromkeys(["gathered", "running"], min(CHUNK, stride * (k + 1)) + 1),
        **dict.fromkeys(["log_weights", "weights", "ancestors", "looked", "survivors"], stride),
        **dict.fromkeys(["support_sums", "slot_peaks", "slot_sums", "slot_squares"], slot * adapts),
        **dict.fromkeys(["peaks", "tree_masses", "shares"], tree),
    }
    offsets = [0]
    for name, kind in list(Space.__annotations__.items())[2:]:
        element = kind.__metadata__[0]
        width = itemsize if element == "real" else np.dtype(element).itemsize
        offsets.append(offsets[-1] + -(-lengths.get(name, slot) * width // 64) * 64)
    return offsets


def spaces(job: Job, itemsize: int, threads: int, team: bool) -> tuple[list[bytes], Any]:
    """Each thread's packed `Space`, and the memory that they point into."""
    *offsets, end = _offsets(job.size, job.num_rows, job.scheme, job.k, itemsize)
    shared = _PRIVATE - 2
    own = end - offsets[shared] if team else end
    # Zeros, so that every index is a valid one from the start.
    memory = np.zeros(end + (threads - 1) * own + 64, np.uint8)
    base, result = -(-address(memory) // 64) * 64, []
    for thread in range(threads):
        places = [base + thread * own + offset for offset in offsets]
        if team:
            places[:shared] = [base + offset for offset in offsets[:shared]]
        alone = _pack_space(0, 1, *places)
        # A team's leader goes on with the second while the others are held up.
        result.append(_pack_space(thread, threads, *places) + alone if team else alone)
    return result, memory


def with_scratch(adjoint: Adjoint, job: Job, num_sums: int, itemsize: int) -> tuple[bytes, Any]:
    """One thread's packed `Adjoint`, and the memory that it points into."""
    extent = (job.num_coordinates + 1) * job.stride
    lengths = {"rows": 2 * extent, "sums": num_sums * WIDTH}
    if adjoint.crediting_step:
        lengths.update(dict.fromkeys(["of_totals", "queued_parents", "queued_numbers"], job.stride))
        lengths.update(credits=padded(_tree_size(job.stride)), queue=extent)
    memory = np.zeros(sum(lengths.values()) * itemsize + 64, np.uint8)
    sizes = (length * itemsize for length in lengths.values())
    places = itertools.accumulate(sizes, initial=-(-address(memory) // 64) * 64)
    return _pack_adjoint(*adjoint._replace(**dict(zip(lengths, places, strict=False)))), memory


def address(array: np.ndarray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0
