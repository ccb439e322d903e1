import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildGo, type Context, interleave, median, uniformIds, zipfIds } from '../harness/index.js';
import { type Contender, type GoStoreName, startGo, startNode } from './contender.js';
import type { StoreName } from './stores.js';
import type { IdFiles, Operation, Workload } from './workload.js';

export type SubjectName = StoreName | GoStoreName;

/** A figure for each entrant that took part. */
export type Figures<Name extends string> = Partial<Record<Name, number>>;

type Filter<Name> = (name: Name) => boolean;

/** Ids drawn ahead: so many that a pass over them reads far more memory than a processor caches. */
const REQUESTS = 2 ** 21;
/** A fill is done in so many turns, for the reason that timings are repeated in turns. */
const FILL_TURNS = 10;
const FULL_TURN_MS = 200;
/** Turns for each repeat of a full run. A slow spell of the machine can cover the middle one of five. */
const FULL_TURNS = 3;
const QUICK_TURN_MS = 50;
const WARM_UP_MS = 200;

let goDriver: Promise<string> | undefined;

/** Whether a subject runs in the Go driver. */
export function isGo(name: SubjectName): name is GoStoreName {
  return name === 'go-bigcache' || name === 'fastcache';
}

/** Several caches, each in its own process, that are given the same requests in turns. */
export class Race<Name extends string> {
  readonly contenders = new Map<Name, Contender>();
  readonly #context: Context;
  readonly #scratch = mkdtempSync(join(tmpdir(), 'bigcache-bench-'));
  readonly #ids: IdFiles = { uniform: join(this.#scratch, 'uniform'), zipf: join(this.#scratch, 'zipf') };

  private constructor(context: Context) {
    this.#context = context;
  }

  /** Runs `body` with a race whose requests are for the ids below `entries`, and clears up after it. */
  static async run<Name extends string>(
    context: Context,
    entries: number,
    body: (race: Race<Name>) => Promise<void>,
  ): Promise<void> {
    const race = new Race<Name>(context);
    try {
      writeFileSync(race.#ids.uniform, uniformIds(REQUESTS, entries));
      writeFileSync(race.#ids.zipf, zipfIds(REQUESTS, entries));
      await body(race);
    } finally {
      for (const contender of race.contenders.values()) await contender.stop();
      rmSync(race.#scratch, { recursive: true });
    }
  }

  /** Starts an empty cache under a name. */
  async enter(name: Name, subject: SubjectName, workload: Workload): Promise<void> {
    if (isGo(subject)) {
      goDriver ??= buildGo('bench/stores/go');
      this.contenders.set(name, await startGo(await goDriver, subject, workload, this.#ids));
    } else {
      this.contenders.set(name, await startNode(subject, workload, this.#ids, this.#scratch));
    }
  }

  /** Writes `count` new entries into each cache; gives the nanoseconds a write. */
  async fill(count: number, takesPart?: Filter<Name>): Promise<Figures<Name>> {
    const figures: Figures<Name> = {};
    for (let turn = 0; turn < FILL_TURNS; turn++) {
      const share = Math.floor((count + turn) / FILL_TURNS);
      for (const [name, contender] of this.#entrants(takesPart)) {
        figures[name] = (figures[name] ?? 0) + (await contender.fill(share)) / count;
      }
    }
    return figures;
  }

  /** Empties and fills each cache `rounds` times, in memory that it has used before; gives the median write. */
  async refill(count: number, rounds: number, takesPart?: Filter<Name>): Promise<Figures<Name>> {
    const entrants = this.#entrants(takesPart);
    const fills: Figures<Name>[] = [];
    for (let round = 0; round < rounds; round++) {
      for (const [, contender] of entrants) await contender.clear();
      fills.push(await this.fill(count, takesPart));
    }
    const medians: Figures<Name> = {};
    for (const [name] of entrants) medians[name] = median(fills.map((figures) => figures[name]!));
    return medians;
  }

  /** Lets each cache finish what filling left behind. */
  async settle(): Promise<void> {
    for (const contender of this.contenders.values()) await contender.settle();
  }

  /** Has each cache make at least so many calls, untimed. */
  async exercise(operation: Operation, calls: number, takesPart?: Filter<Name>): Promise<void> {
    for (const [, contender] of this.#entrants(takesPart)) {
      for (let left = calls; left > 0; )
        left -= (QUICK_TURN_MS * 1e6) / (await contender.time(operation, QUICK_TURN_MS));
    }
  }

  /** The median nanoseconds a call of an operation, after a round that warms the compilers up. */
  async time(operation: Operation, takesPart?: Filter<Name>): Promise<Figures<Name>> {
    const [turns, milliseconds] = this.#context.full ? [FULL_TURNS, FULL_TURN_MS] : [1, QUICK_TURN_MS];
    const entrants = this.#entrants(takesPart);
    for (const [, contender] of entrants) await contender.time(operation, WARM_UP_MS);
    const trials = entrants.map(([name, contender]) => [name, () => contender.time(operation, milliseconds)]);
    return interleave<Name>(turns * this.#context.repeats, Object.fromEntries(trials));
  }

  #entrants(takesPart: Filter<Name> = () => true): [Name, Contender][] {
    return [...this.contenders].filter(([name]) => takesPart(name));
  }
}
