/** Plans a change of a named cache's config, and starts it. changer.ts does the work. */
import { FULL_LOAD } from '../cache/allocator.js';
import type { Engine } from '../cache/engine.js';
import { arenaParts, chooseGeometry, fileBytesOf, type Geometry } from '../cache/geometry.js';
import { type Change, type Changeable, configOf, type Settings } from '../cache/settings.js';
import { headersPart } from '../cache/shard-set.js';
import type { Store } from '../cache/store.js';
import type { Config } from '../config.js';
import { BigCacheError, hasCode } from '../errors.js';
import { containerWarning } from '../memory/shared.js';
import { after, keepAlive } from '../memory/timers.js';
import { usablePages } from '../shard/arena.js';
import { type Shard, SPARE_PAGES } from '../shard/shard.js';
import { BUCKET_BYTES } from '../shard/table.js';
import { BUSY, withoutWaiting } from '../shard/waiting.js';
import { EXPIRING, WATCHED } from '../threads/control.js';
import { revise } from './revise.js';

/** So many earlier configs are remembered, and `open` still accepts them. */
const EARLIER_CONFIGS = 8;
/** The time between two looks at a change that is under way. */
const POLL_MS = 5;
/** What the sketch of 'tinylfu' takes for each entry. */
const SKETCH_BYTES = 8;
/** Beside its entries, a shard has its spare pages, and pages that are partly used. */
const IDLE_PAGES = SPARE_PAGES + 1;
/** So much of the new arenas is allocated before a change starts, and the rest in slices after that. */
const FIRST_BYTES = 4 * 2 ** 20;

/** The changes, and the number of shards if the caller's config names it. */
type Wanted = Pick<Config, keyof Changeable>;

/** The bytes that a shard's entries would take under a geometry. Without the lock it is an estimate. */
export function footprint({ main, window, count }: Shard, { sketchPages }: Geometry): number {
  const beside = BUCKET_BYTES / FULL_LOAD + (sketchPages === 0 ? 0 : SKETCH_BYTES);
  return (main.liveWords + window.liveWords) * 4 + count * beside;
}

/** The most that each shard may keep, so that all together fit in `room`; Infinity if they do already. */
function fairShare(footprints: number[], room: number): number {
  let left = room;
  for (const [index, bytes] of footprints.toSorted((a, b) => a - b).entries()) {
    const share = left / (footprints.length - index);
    if (bytes > share) return share;
    left -= bytes;
  }
  return Infinity;
}

/** Gives the file the parts of a new geometry, or throws if there is no room. */
function prepareMove(store: Store, geometry: Geometry, capBytes: number): Pick<Change, 'keptBytes' | 'reservedBytes'> {
  const { file } = store.connection.named!;
  const { arenas, shards, pageBytes } = geometry;
  const pages = arenas * usablePages(arenaParts(geometry)[0]!.bytes / pageBytes, pageBytes);
  const room = (pages - shards * IDLE_PAGES) * pageBytes;
  const footprints = store.shards.map((shard) => footprint(shard, geometry));
  const held = footprints.reduce((sum, bytes) => sum + bytes, 0);
  const headers = headersPart(geometry);
  // The old shards' memory goes back only when the last of them is empty.
  const needed = Math.min(held, room) + (held === 0 ? 0 : shards * IDLE_PAGES * pageBytes);
  file.checkSpace(capBytes, headers.bytes + needed);
  file.extend(fileBytesOf(geometry));
  // Every holder will have to map the new parts, so a system that refuses that must do so here.
  for (const region of arenaParts(geometry).map((part) => store.connection.region(part, false))) region.close();
  // Whatever happens to the folder from here on, the new shards have something to work with.
  const first = Math.floor(Math.min(needed, FIRST_BYTES) / arenas / pageBytes) * pageBytes;
  file.allocateAll([headers, ...arenaParts(geometry).map(({ offset }) => ({ offset, bytes: first }))]);
  return { keptBytes: fairShare(footprints, room), reservedBytes: needed / arenas };
}

/** The settings with which a change begins, or undefined if the cache is as wanted. */
function plan(store: Store, before: Settings, wanted: Wanted): Settings | undefined {
  const { hardMaxCacheSize, lifeWindow, policy, maxCost, shards } = before;
  const config = {
    hardMaxCacheSize: wanted.hardMaxCacheSize || hardMaxCacheSize,
    lifeWindow: (wanted.lifeWindow ?? lifeWindow) || Infinity,
    policy: wanted.policy ?? policy,
    maxCost: wanted.maxCost ?? maxCost,
  };
  const resizes = config.hardMaxCacheSize !== hardMaxCacheSize || config.policy !== policy;
  const changesCost =
    wanted.maxCost !== undefined && (config.maxCost !== maxCost || config.maxCost !== store.budget.max);
  if (!resizes && !changesCost && config.lifeWindow === lifeWindow) return undefined;

  const hasFixedShards = before.hasFixedShards || wanted.shards !== undefined;
  const whole = { ...configOf(before), ...config, ...(wanted.shards && { shards: wanted.shards }) };
  const circumstances = { isNamed: true, hasCallbacks: true, before };
  const geometry = resizes || changesCost ? chooseGeometry(whole, circumstances) : before;
  const moves = resizes || geometry.shards !== shards || geometry.pageBytes !== before.pageBytes;
  const sizes = moves
    ? prepareMove(store, geometry, config.hardMaxCacheSize * 2 ** 20)
    : { keptBytes: Infinity, reservedBytes: 0 };

  // These come before the change does, and do no harm without it.
  if (config.lifeWindow !== Infinity) store.control.raise(EXPIRING);
  if (config.maxCost !== Infinity) store.control.raise(WATCHED);
  if (changesCost) store.budget.pin();
  // Of the old settings, only the fields of their geometry are kept.
  const from = Object.fromEntries(Object.entries(before).filter(([name]) => name in geometry)) as Geometry;
  const phase = changesCost ? 'cost' : 'reserve';
  const previous = { hardMaxCacheSize, lifeWindow, policy, maxCost, shards };
  const others = before.earlier.filter((each) => JSON.stringify(each) !== JSON.stringify(previous));
  return {
    ...before,
    ...(moves && geometry),
    ...config,
    hasFixedShards,
    earlier: [previous, ...others].slice(0, EARLIER_CONFIGS),
    changes: before.changes + 1,
    change: moves || changesCost ? { phase, from: moves ? from : undefined, group: 0, ...sizes } : undefined,
  };
}

/** Starts a change before it returns, unless it has to wait for another one. Resolves when the change is done. */
export async function reconfigure(engine: Engine, wanted: Wanted): Promise<void> {
  const release = keepAlive();
  const pause = (): Promise<void> => new Promise((resolve) => after(POLL_MS, resolve));
  try {
    let number = start(engine, wanted);
    for (; number === undefined; number = start(engine, wanted)) await pause();
    while (engine.store.settings.changes === number && engine.store.settings.change !== undefined) await pause();
  } finally {
    release();
  }
}

/** Starts a change for `open`, and keeps no process alive for it. Only a config that no cache could have is an error. */
export function reconfigureInBackground(engine: Engine, wanted: Wanted, isFirstTry = true): void {
  try {
    if (engine.isClosed || start(engine, wanted) !== undefined) return;
    after(POLL_MS, () => reconfigureInBackground(engine, wanted, false));
  } catch (error) {
    if (isFirstTry && hasCode(error, 'ERR_CONFIG')) throw error;
    engine.logger.warn(`bigcache: the cache keeps its config, as it cannot be changed: ${(error as Error).message}`);
  }
}

/** Returns the number of the change that makes the cache as wanted, or undefined if it is too early to start one. */
function start(engine: Engine, wanted: Wanted): number | undefined {
  const { store } = engine;
  if (store.connection.named === undefined) {
    throw new BigCacheError('ERR_UNSUPPORTED', 'only a cache from BigCache.open can be reconfigured');
  }
  let number: number | undefined;
  let warning: string | undefined;
  const begin = (before: Settings): Settings | undefined => {
    const planned = before.change === undefined ? plan(store, before, wanted) : undefined;
    if (before.change === undefined) number = (planned ?? before).changes;
    warning = planned && containerWarning(planned.hardMaxCacheSize);
    return planned;
  };
  // A stopped process may hold the lock, and the caller can wait for that without blocking.
  if (store.settings.change !== undefined || withoutWaiting(() => revise(store, begin)) === BUSY) return undefined;
  if (warning !== undefined) engine.logger.warn(`bigcache: ${warning}`);
  return number;
}
