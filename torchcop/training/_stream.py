"""Reading a loader whose rows need not fit in memory."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchcop.data import DataError
from torchcop.models.base import Batch, Data, Model
from torchcop.training._batches import count_rows
from torchcop.training._sketch import Moments, PrioritySample, Quantiles, Rows
from torchcop.training._team import Team

LEAST_ROWS = 256

_MOST_ROWS, _CELLS = 2**15, 2**22
_MOST_DRIFT = 0.05
_MIXER = 0x2545F4914F6CDD1D


class Summary(NamedTuple):
    """What the first pass learns. If ``sample`` has all the rows, ``table`` and ``chosen`` are empty.

    Attributes:
        rows: How many there are.
        digest: Of the rows, in whatever order.
        sample: A uniform sample.
        table: That sample, moved to the quantiles of all the rows. A model learns its margins and scaling from it.
        chosen: A sample that favours unusual rows, with ``weights`` that make up for it.
        ordered: Whether the rows come sorted or grouped.
    """

    rows: int
    digest: int
    sample: Rows
    table: Rows = ()
    chosen: Rows = ()
    weights: Tensor | None = None
    ordered: bool = False

    def prepare(self, model: Model, split: bool) -> Data:
        """Prepare the model as if on all the rows. With no network, its training rows are ``chosen``, weighted."""
        if not self.table:
            return model.prepare(*self.sample, split=split)
        try:
            validation = model.prepare(*self.table, split=split).validation
            refuse_stream(model)
            with torch.no_grad():
                batch = model.encode(*(self.sample if model.has_weights else self.chosen))
        except DataError as error:
            raise DataError(f"In a sample of the loader's rows: {error}") from error
        if not model.has_weights:
            assert self.weights is not None
            model.stand_for(batch := batch | {"weight": self.weights}, self.rows)
            return Data(batch)
        held = 0 if validation is None else min(count_rows(validation), count_rows(batch) // 4)
        training, validation = (
            {name: each[at] for name, each in batch.items()} for at in (slice(held, None), slice(held))
        )
        model.stand_for(training, self.rows - held)
        return Data(training, validation if held else None)


def refuse_stream(model: Model) -> None:
    if (obstacle := model.stream_obstacle) is not None:
        raise DataError(f"{type(model).__name__} cannot stream from a DataLoader: {obstacle}. Pass y and x themselves.")


class Stream:
    """A loader of ``(y, x)`` or ``y``, read in windows of equal size. Making one reads it once.

    Every process may have a loader of all the rows, or each a loader of its own share. The digests tell which.

    Args:
        loader: It must give the same rows, in any order, every time.
        size: The rows in a window and in a sample. By default it depends on their width.
        seed: Of the samples, and of the loader's own shuffling.
        team: The processes.
        progress: Whether to show the passes.

    Attributes:
        sharded: Whether each process has rows of its own.
        own_rows: How many this process's loader gives.
    """

    def __init__(self, loader: Iterable[Any], size: int | None, seed: int, team: Team, progress: bool) -> None:
        self.loader, self.size, self.seed, self.team, self.progress = loader, size or 0, seed, team, progress
        self.own_rows = 0
        own = _Tally(seed + team.rank)
        for window in self.windows(0, "Reading"):
            own.add(window, self.size)
        counts = team.gather((own.rows, own.digest))
        if not all(rows for rows, _ in counts):
            raise DataError("The training loader has no batches.")
        self.own_rows, self.sharded = own.rows, len(set(counts)) > 1
        tallies = team.gather(own) if self.sharded else [own]
        self.summary: Summary = team.first(lambda: tallies[0].summary(tallies[1:]))

    def windows(self, number: int, title: str | None = None) -> Iterator[Rows]:
        """One pass, which its number and the seed fix. It leaves the caller's random numbers alone."""
        if hasattr(sampler := getattr(self.loader, "sampler", None), "set_epoch"):
            sampler.set_epoch(number)  # type: ignore[union-attr]
        state, source = torch.Generator().manual_seed(self.seed + number + 1).get_state(), self._cut()
        with tqdm(total=self.own_rows or None, desc=title, unit="row", disable=not (title and self.progress)) as bar:
            rows = 0
            while True:
                with torch.random.fork_rng(devices=()):
                    torch.set_rng_state(state)
                    window, state = next(source, None), torch.get_rng_state()
                if window is None:
                    break
                rows += len(window[0])
                bar.update(len(window[0]))
                yield window
        if self.own_rows and rows != self.own_rows:
            raise DataError(
                f"The loader gave {self.own_rows} rows at first, and then {rows}. It is read several times, so its "
                "data set must start afresh in __iter__, and give the same rows."
            )

    def own_share(self, window: Rows) -> Rows:
        """The rows that this process answers for."""
        if self.sharded or self.team.size == 1:
            return window
        mine = row_hashes(window) % self.team.size == self.team.rank
        return tuple(each[mine] for each in window)

    def _cut(self) -> Iterator[Rows]:
        waiting: list[Rows] = []
        count, form = 0, None
        for batch in self.loader:
            rows = tuple(each.detach().cpu() for each in response_first(batch))
            if (shapes := [tuple(each.shape[1:]) for each in rows]) != (form := form or shapes):
                raise DataError(f"The loader's rows had the shapes {form}, and then {shapes}. Pad them to one shape.")
            width = sum(each.shape[1:].numel() for each in rows)
            self.size = self.size or min(max(_CELLS // max(width, 1), LEAST_ROWS), _MOST_ROWS)
            waiting.append(rows)
            count += len(rows[0])
            while count >= self.size:
                joined = _joined(waiting)
                yield tuple(each[: self.size] for each in joined)
                waiting, count = [tuple(each[self.size :] for each in joined)], count - self.size
        if count:
            yield _joined(waiting)


class _Tally:
    """One process's first pass."""

    def __init__(self, seed: int) -> None:
        self.rows = self.digest = 0
        self.seed, self.moments = seed, Moments()
        self.quantiles: dict[int, Quantiles] = {}

    def add(self, window: Rows, size: int) -> None:
        count, tables = len(window[0]), {at: _flat(each) for at, each in enumerate(window) if each.dim() <= 2}
        if not self.rows:
            self.uniform, self.chosen = PrioritySample(size), PrioritySample(size)
            self.quantiles = {at: Quantiles(size) for at in tables}
        generator = torch.Generator().manual_seed(hash((self.seed, self.rows)) % sys.maxsize)
        uniform = 1 - torch.rand(count, dtype=torch.float64, generator=generator)
        self.rows, self.digest = self.rows + count, (self.digest + int(row_hashes(window).sum())) % 2**62
        for at, table in tables.items():
            self.quantiles[at].add(table)
        # A row with a rare category or a far value says what no other can.
        squares = self.moments.add(
            torch.cat([each.double() for each in (uniform.new_zeros(count, 1), *tables.values())], 1)
        )
        self.uniform.add(window, torch.ones_like(uniform), uniform)
        self.chosen.add(window, 1 + squares.mean(1), uniform)

    def summary(self, others: list["_Tally"]) -> Summary:
        for other in others:
            self.rows, self.digest = self.rows + other.rows, (self.digest + other.digest) % 2**62
            self.uniform.merge(other.uniform)
            self.chosen.merge(other.chosen)
            for at, quantiles in self.quantiles.items():
                quantiles.merge(other.quantiles[at])
        sample = self.uniform.result()[0]
        if len(sample[0]) == self.rows:
            return Summary(self.rows, self.digest, sample)
        table = tuple(
            self.quantiles[at].matched(_flat(each)).view(each.shape) if at in self.quantiles else each
            for at, each in enumerate(sample)
        )
        ordered = any(each.moments.drift() > _MOST_DRIFT for each in (self, *others))
        return Summary(self.rows, self.digest, sample, table, *self.chosen.result(), ordered)


class StreamBatches:
    """Minibatches for a network, shuffled within each window. It has the interface of ``Batches``.

    Args:
        stream: The rows.
        model: Encodes them.
        batch_size: The rows in a step, over all the processes.
        held: How many of the first rows of the summary's sample are kept for validation.
    """

    def __init__(self, stream: Stream, model: Model, batch_size: int, held: int) -> None:
        self.stream, self.model, self.steps = stream, model, 0
        self.size = min(max(batch_size // (stream.team.size if stream.sharded else 1), 1), stream.own_rows)
        self.place = {"taken": 0}
        # A row that recurs in the sample is a common pattern, whose other copies are needed.
        hashes = row_hashes(stream.summary.sample)
        _, which, counts = hashes.unique(return_inverse=True, return_counts=True)
        self._held = hashes[:held][counts[which[:held]] == 1]

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        return itertools.islice(self._endless(), self.steps)

    def _endless(self) -> Iterator[Batch]:
        first, skipped = divmod(self.place["taken"], self.stream.own_rows // self.size)
        for number in itertools.count(first + 1):
            generator = torch.Generator().manual_seed(hash((self.stream.seed, -number)) % sys.maxsize)
            rest: list[Rows] = []
            for window in self.stream.windows(number):
                rows = _joined([*rest, window])
                order = self._shuffled(rows, generator)
                whole = len(order) // self.size
                rest, due = [tuple(each[order[whole * self.size :]] for each in rows)], range(skipped, whole)
                skipped = max(skipped - whole, 0)
                batch = encode_window(self.model, rows) if due else {}
                for at in due:
                    self.place["taken"] += 1
                    yield {name: each[order[at * self.size : (at + 1) * self.size]] for name, each in batch.items()}

    def _shuffled(self, rows: Rows, generator: torch.Generator) -> Tensor:
        """Other rows stand in for the validation rows, so that every pass has as many steps."""
        free = (~torch.isin(row_hashes(rows), self._held)).nonzero()[:, 0]
        free = free if len(free) else torch.arange(len(rows[0]))
        return free[torch.randperm(len(rows[0]), generator=generator) % len(free)]


@torch.no_grad()
def encode_window(model: Model, rows: Rows) -> Batch:
    try:
        return model.encode(*rows)
    except DataError as error:
        raise DataError(f"In a part of the loader's rows: {error}") from error


def row_hashes(rows: Rows) -> Tensor:
    """A whole number for each row, which depends on its values alone."""
    bits = torch.cat([_flat(each).double() for each in rows], 1).view(torch.int64)
    mixed = (bits ^ (bits >> 32)) * _MIXER + torch.arange(bits.shape[1]) * (_MIXER // 3)
    return (((mixed ^ (mixed >> 29)) * _MIXER >> 16).sum(1)) % 2**46


def response_first(batch: Any) -> Rows:
    parts = tuple(batch) if isinstance(batch, list | tuple) else (batch,)
    if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) and part.dim() for part in parts):
        raise DataError(
            "Each batch of a loader must be the tensors (y, x), or y alone, with a row for each observation."
        )
    if len(parts) == 2 and parts[0].shape[1:].numel() > 1 and parts[1].shape[1:].numel() == 1 == parts[1].dim():
        raise DataError("The batches look like (x, y). Put the response first, as in TensorDataset(y, x).")
    if len(parts[0]) != len(parts[-1]):
        raise DataError(f"A batch has {len(parts[0])} rows of y and {len(parts[-1])} of x. They must be as many.")
    return parts


def _flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def _joined(parts: list[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))
